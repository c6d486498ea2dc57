"""The bootstrap of `hoffmann` on 116 quarters, by person and by blocks."""

import tempfile
from pathlib import Path

import baseline
import numpy as np
import pandas as pd
from harness import AS_PAPERS, Limit, Time, in_process, main, peak_gb, timed
from register import written
from resampling import compare
from workloads import register_cohorts, register_tables

import jaxcov

COLUMNS = {"id": "id", "time": "time", "y": "y", "experience": "experience"}


def baseline_problem(people):
    """Return a function from the people who were drawn to the model and to their moments."""
    entries, tables = zip(*register_cohorts(people), strict=True)
    pairs = [np.triu_indices(y.shape[1]) for y in tables]
    cells = []
    for cohort, (entry, (s, t)) in enumerate(zip(entries, pairs, strict=True)):
        cells.append([np.full(len(s), cohort), s + entry, t + entry])
    model = baseline.hoffmann_model(116, np.array(entries), *np.hstack(cells))
    size = len(tables[0])  # of every cohort, whose people are numbered in turn

    def problem(drawn):
        cohort_of, row = np.divmod(drawn, size)
        values = []
        for cohort, y in enumerate(tables):
            covariances, _ = baseline.masked_covariances(y[row[cohort_of == cohort]])
            values.append(covariances[pairs[cohort]])
        return model, np.concatenate(values)

    return problem


def by_person(people=30_000):
    frame = pd.concat(table.to_pandas() for table, _ in register_tables(people))
    result = jaxcov.fit("hoffmann", jaxcov.Panel(frame, **COLUMNS).moments(by="entry"))
    title = f"register bootstrap by person, a replicate of {people:,} people"
    return [compare(title, result, baseline_problem(people), ours=96, theirs=4)]


def in_blocks(path, replicates):
    panel = jaxcov.read_panel(path, **COLUMNS)
    result = jaxcov.fit("hoffmann", panel.moments(by="entry"), **AS_PAPERS)
    result.bootstrap(2, blocks=64)  # compiles
    seconds, done = timed(lambda: result.bootstrap(replicates, blocks=64))
    note = f"{len(done.failures)} failed; {peak_gb():.1f} GB"
    ratios = (done.std_errors / result.std_errors).tolist()
    return {"seconds": seconds, "note": note, "ratios": ratios}


def by_blocks(people=1_000_000, replicates=1000):
    """Blocks are other draws than people, so their standard errors are held to the sandwich's."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(written(Path(folder, "register.parquet"), people, False))
        found = in_process(in_blocks, path, replicates)
    title = "register bootstrap with `blocks=64`"
    gap = np.nanmax(np.abs(np.subtract(found["ratios"], 1)))  # one on a bound has no ratio
    return [
        Time(
            f"{title}, {replicates:,} refits on {people:,} people", found["seconds"], found["note"]
        ),
        Limit(f"{title}: largest relative gap from the sandwich's standard errors", gap, 0.3),
    ]


if __name__ == "__main__":
    main(lambda: by_person() + by_blocks())
