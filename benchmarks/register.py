"""A register from one Parquet file a year to sandwich errors, under a budget of 2 GB.

Each figure is of the whole command, with its code already compiled. The baseline is release 1,
which reads the same rows from one file and holds them all.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import PAPERS_FLAGS, Limit, main
from releases import TODAY, release_source
from workloads import write_register

FLAGS = "--id id --time time --y y --experience experience --by entry --model hoffmann --json"


def command(source, data, *more):
    """Its seconds, its peak GB, and its result."""
    arguments = [sys.executable, "-m", "jaxcov", "fit", str(data), *FLAGS.split(), *more]
    with tempfile.TemporaryFile() as output:
        started = time.perf_counter()
        child = subprocess.Popen(
            arguments, stdout=output, env=os.environ | {"PYTHONPATH": str(source)}
        )
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode, seconds = os.waitstatus_to_exitcode(status), time.perf_counter() - started
        assert child.returncode == 0
        output.seek(0)
        return (
            seconds,
            usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20),
            json.load(output),
        )


def written(path, people, by_year):
    """In a process of its own, since a child's peak memory starts from its parent's."""
    subprocess.run(
        [sys.executable, __file__, "--write", str(path), str(people), str(by_year)], check=True
    )
    return path


def in_parts(people, runs=1):
    with tempfile.TemporaryDirectory() as folder:
        written(folder, people, True)
        return [command(TODAY, folder, "--memory", "2", *PAPERS_FLAGS) for _ in range(runs)]


def release_1(people):
    with release_source() as source, tempfile.TemporaryDirectory() as folder:
        command(source, written(Path(folder, "few.parquet"), 30_000, False))
        return command(source, written(Path(folder, "all.parquet"), people, False))


def rows():
    first, few = in_parts(200_000, runs=2)
    (ours,), theirs, (many,) = in_parts(1_000_000), release_1(1_000_000), in_parts(2_000_000)
    for key in ("params", "std_errors"):
        new, old = (np.array([*found[2][key].values()], float) for found in (ours, theirs))
        np.testing.assert_allclose(new, old, rtol=1e-4)
    name = "1,000,000 people in 29 files, `--memory 2`"
    return [
        Limit(f"{name}: peak GB", ours[1], 2, f"release 1: {theirs[1]:.1f}"),
        Limit(
            f"{name}: time over release 1's",
            ours[0] / theirs[0],
            1,
            f"{ours[0]:.0f} s against {theirs[0]:.0f} s",
        ),
        Limit("2,000,000 people in 29 files: time over 200,000", many[0] / few[0], 10),
        Limit(
            "2,000,000 people in 29 files: peak GB",
            many[1],
            2,
            f"200,000: {few[1]:.2f}, or {first[1]:.2f} when it compiles",
        ),
    ]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        write_register(Path(sys.argv[2]), int(sys.argv[3]), by_year=sys.argv[4] == "True")
    else:
        main(rows)
