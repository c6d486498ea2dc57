"""The bootstrap of `hoffmann` on 116 quarters, by person and by blocks."""

import tempfile
from pathlib import Path

import numpy as np
from harness import AS_PAPERS, Limit, Time, in_process, main, peak_gb, timed
from register import written


def bootstrap(path, replicates, options):
    import jaxcov

    panel = jaxcov.read_panel(path, id="id", time="time", y="y", experience="experience")
    result = jaxcov.fit("hoffmann", panel.moments(by="entry"), **AS_PAPERS)
    result.bootstrap(2, **options)  # compiles
    seconds, done = timed(lambda: result.bootstrap(replicates, **options))
    ratios = (done.std_errors / result.std_errors).tolist()
    return {"seconds": seconds, "gb": peak_gb(), "failed": len(done.failures), "ratios": ratios}


def measured(people, replicates, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = str(written(Path(folder, "register.parquet"), people, False))
        found = in_process(bootstrap, path, replicates, options)
    return found | {"note": f"{found['failed']} failed; {found['gb']:.1f} GB"}


def by_person(people=30_000, replicates=96):
    found = measured(people, replicates)
    title = f"register bootstrap by person, a replicate of {people:,} people"
    return [Time(title, found["seconds"] / replicates, found["note"])]


def by_blocks(people=1_000_000, replicates=1000):
    """Blocks are other draws than people, so their standard errors are held to the sandwich's."""
    found = measured(people, replicates, blocks=64)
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
