"""Time and memory from a Parquet file to sandwich errors and a bootstrap, as the data grows.

Each measurement is a process of its own, so that its peak memory is its own.
"""

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from harness import AS_PAPERS, Limit, main, peak_gb, timed
from workloads import write_register


def pandas_moments(path):
    import pandas as pd

    def run():
        frame = pd.read_parquet(path)
        cohorts = frame.groupby(frame.time.cat.codes - frame.experience)
        return [
            rows.pivot(index="id", columns="experience", values="y").cov() for _, rows in cohorts
        ]

    seconds, tables = timed(run, repeats=3)
    return {"seconds": seconds, "sum": sum(np.triu(table).sum() for table in tables)}


def to_sandwich(path, repeats=1):
    import jaxcov

    def run():
        panel = jaxcov.read_panel(path, id="id", time="time", y="y", experience="experience")
        return jaxcov.fit("hoffmann", panel.moments(by="entry"), **AS_PAPERS)

    first, _ = timed(lambda: run().converged)
    seconds, result = timed(run, int(repeats))
    found = {"seconds": seconds, "compiling": max(first - seconds, 0), "gb": peak_gb()}
    assert result.converged
    assert result.std_errors["rho"] > 0
    seconds, resampled = timed(lambda: result.bootstrap(4, chunk_size=2))
    assert resampled.failures.empty
    found |= {"bootstrap_gb": peak_gb(), "moments": len(result.moments)}
    return found | {"sum": result.moments.values.sum()}


def replicates(count):
    import jaxcov

    result = jaxcov.fit("ar", jaxcov.read_panel("example:wagepan"), **AS_PAPERS)
    result.bootstrap(int(count))
    return {"gb": peak_gb()}


def apart(function, *arguments):
    command = [sys.executable, __file__, "--measure", function.__name__, *map(str, arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def register_rows():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "register.parquet"
        write_register(path, 100_000)
        theirs, base = apart(pandas_moments, path), apart(to_sandwich, path, 3)
        assert np.isclose(theirs["sum"], base["sum"], rtol=1e-9)
        write_register(path, 1_000_000)
        people = apart(to_sandwich, path)
        write_register(path, 100_000, quarters=160, entry_every=1)
        moments = apart(to_sandwich, path)
    times = f"{base['seconds']:.1f} s and {base['compiling']:.1f} s compiling"
    times += f", against {theirs['seconds']:.1f} s"
    rows = [
        Limit(
            "100,000 people, 116 quarters: time over pandas' moments",
            base["seconds"] / theirs["seconds"],
            3,
            times,
        ),
        Limit("1,000,000 people: time over 100,000", people["seconds"] / base["seconds"], 10),
        Limit(
            f"{moments['moments']:,} moments: time over {base['moments']:,}",
            moments["seconds"] / base["seconds"],
            moments["moments"] / base["moments"],
        ),
    ]
    for name, found, limit in (
        ("100,000 people", base, 3),
        ("1,000,000 people", people, 12),
        (f"{moments['moments']:,} moments", moments, 4),
    ):
        rows.append(
            Limit(
                f"{name}: peak GB, bootstrap included",
                found["bootstrap_gb"],
                limit,
                f"{found['gb']:.1f} without",
            )
        )
    return rows


def rows():
    few, many = apart(replicates, 20_000), apart(replicates, 100_000)
    return [
        *register_rows(),
        Limit(
            "100,000 replicates: peak memory over 20,000",
            many["gb"] / few["gb"],
            1.25,
            "the draws are kept",
        ),
    ]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        warnings.simplefilter("ignore")
        print(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
    else:
        main(rows)
