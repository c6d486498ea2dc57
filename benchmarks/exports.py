"""Standard errors and intervals from a suppressed file, against those from the panel.

    python benchmarks/exports.py [REPLICATES]

Each replicate draws a panel, fits it, writes its moments with a threshold of 20, and fits those.
It prints the table in docs/export.md, and then the size of a register's file.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from workloads import register_tables

import jaxcov

THRESHOLD = 20
TRUTH = {"var_alpha": 0.1, "rho": 0.8, "var_shock": 0.04, "var_transitory": 0.05}
# People, waves, entry cohorts, the yearly rate of attrition, people in a household, and moments.
DESIGNS = {
    "545 people, one cohort": (545, 8, 1, 0, 1, "time"),
    "532 people, 30 entry years, by entry": (532, 10, 30, 0, 1, "entry"),
    "5,000 people, 10 entry years, attrition": (5000, 8, 10, 0.05, 1, "time"),
    "the same, by entry": (5000, 8, 10, 0.05, 1, "entry"),
    "4,000 people in households of two": (4000, 8, 1, 0, 2, "time"),
}


def draw(random, people, waves, cohorts, attrition, household):
    """`sty` with fat-tailed shocks. A household shares half the variance of its fixed effects."""

    def shocks(variance):
        return random.standard_t(6, people) * np.sqrt(variance * 4 / 6)

    entry = -(np.arange(people) % cohorts)
    home = np.arange(people) // household
    alpha = np.sqrt(TRUTH["var_alpha"] / 2) * (random.normal(size=people)[home])
    alpha += np.sqrt(TRUTH["var_alpha"] / 2) * random.normal(size=people)
    persistent, present, rows = np.zeros(people), np.ones(people, bool), []
    for year in range(1 - cohorts, waves):
        persistent = (TRUTH["rho"] * persistent + shocks(TRUTH["var_shock"])) * (year >= entry)
        if year >= 0:
            y = alpha + persistent + shocks(TRUTH["var_transitory"])
            columns = {"id": np.arange(people), "home": home, "h": year - entry, "y": y}
            rows.append(pd.DataFrame(columns).assign(year=2000 + year)[present])
            present = present & (random.random(people) > attrition)
    cluster = "home" if household > 1 else None
    return jaxcov.Panel(
        pd.concat(rows), id="id", time="year", y="y", experience="h", cluster=cluster
    )


def covers(result):
    lower, upper = result.conf_int().loc[list(TRUTH)].to_numpy().T
    return (lower <= list(TRUTH.values())) & (list(TRUTH.values()) <= upper)


def replicate(random, design, path):
    *shape, by = design
    moments = draw(random, *shape).moments(by=by)
    moments.save(path, suppress_below=THRESHOLD, omega=True)
    inside, outside = jaxcov.fit("sty", moments), jaxcov.fit("sty", jaxcov.read_moments(path))
    p_value = outside.overidentification().p_value
    rejects = np.nan if p_value is None else p_value < 0.05
    ratio = (outside.std_errors / inside.std_errors).to_numpy()
    return ratio, covers(inside), covers(outside), rejects


def span(values, form):
    return f"{values.min():{form}} to {values.max():{form}}"


def register_file(path):
    """100,000 people in 29 entry cohorts over 116 quarters, with no gaps."""
    table = pa.concat_tables(table for table, _ in register_tables(100_000, missing=0))
    panel = jaxcov.Panel(table, id="id", time="time", y="y", experience="experience")
    moments = panel.moments(by="entry")
    start = time.perf_counter()
    moments.save(path, suppress_below=THRESHOLD, omega=True)
    seconds, megabytes = time.perf_counter() - start, path.stat().st_size / 1e6
    print(f"\n{len(jaxcov.read_moments(path)):,} moments: {megabytes:.0f} MB, in {seconds:.0f} s")


def main(replicates):
    warnings.simplefilter("ignore", jaxcov.JaxcovWarning)
    print("| design | errors outside over inside | cover inside | outside | the test rejects |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "moments.txt")
        for name, design in DESIGNS.items():
            random = np.random.default_rng(0)
            found = [replicate(random, design, path) for _ in range(replicates)]
            ratio, inside, outside, rejects = map(np.array, zip(*found, strict=True))
            size = "not given" if np.isnan(rejects).all() else f"{np.nanmean(rejects):.1%}"
            cells = [span(np.nanmedian(ratio, axis=0), ".2f")]
            cells += [span(each.mean(axis=0), ".1%") for each in (inside, outside)]
            print(f"| {name} | {' | '.join(cells)} | {size} |", flush=True)
        register_file(path)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
