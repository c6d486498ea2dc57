"""A register from one Parquet file a year to sandwich errors, under a budget of 2 GB.

Each figure is of the whole command, with its code already compiled. The same rows, read from
one file and held in memory, must give the same estimates and standard errors.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import PAPERS_FLAGS, Limit, Time, main
from workloads import write_register

FLAGS = "--id id --time time --y y --experience experience --by entry --model hoffmann --json"


class Run(NamedTuple):
    seconds: float
    gb: float  # at its peak
    result: dict


def command(data, *more):
    arguments = [sys.executable, "-m", "jaxcov", "fit", str(data), *FLAGS.split()]
    arguments += [*PAPERS_FLAGS, *more]
    with tempfile.TemporaryFile() as output:
        started = time.perf_counter()
        child = subprocess.Popen(arguments, stdout=output)
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode, seconds = os.waitstatus_to_exitcode(status), time.perf_counter() - started
        assert child.returncode == 0
        output.seek(0)
        return Run(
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
        return [command(folder, "--memory", "2") for _ in range(runs)]


def in_one_file(people):
    with tempfile.TemporaryDirectory() as folder:
        return command(written(Path(folder, "all.parquet"), people, False))


def rows(people=1_000_000):
    first, few = in_parts(people // 5, runs=2)
    (parts,) = in_parts(people)
    (many,) = in_parts(2 * people)
    whole = in_one_file(people)
    for key in ("params", "std_errors"):
        found, expected = (np.array([*run.result[key].values()], float) for run in (parts, whole))
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    name = f"{people:,} people in 29 files, `--memory 2`"
    larger = f"{2 * people:,} people in 29 files"
    note = f"{people // 5:,}: {few.gb:.2f}, or {first.gb:.2f} when it compiles"
    return [
        Time(name, parts.seconds),
        Limit(f"{name}: peak GB", parts.gb, 2),
        Limit(f"{larger}: time over {people // 5:,}", many.seconds / few.seconds, 10),
        Limit(f"{larger}: peak GB", many.gb, 2, note),
    ]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        write_register(Path(sys.argv[2]), int(sys.argv[3]), by_year=sys.argv[4] == "True")
    else:
        main(rows)
