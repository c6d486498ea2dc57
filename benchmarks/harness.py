"""Timing, and the rows of the benchmark table.

A benchmark is a script with `rows()`, a list of `Row`s, `Time`s and `Limit`s. It ends with
`main(rows)`, which keeps it to one core.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

# What the baselines compute too. default_intervals.py measures what the defaults add.
AS_PAPERS = {"se": "sandwich", "intervals": "wald", "admissible": False}
PAPERS_FLAGS = ["--se", "sandwich", "--intervals", "wald", "--no-admissible"]
_CALL = """
import importlib, json, sys, warnings
warnings.simplefilter("ignore")
folder, module, name, arguments = json.loads(sys.argv[1])
sys.path.insert(0, folder)
print(json.dumps(getattr(importlib.import_module(module), name)(*arguments)))
"""


def peak_gb():
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )


@dataclass
class Row:
    """Times are in seconds for the same unit of work, such as one replicate."""

    workload: str
    baseline: float
    jaxcov: float
    agrees: bool  # whether both reached the same answer
    must_reach: float | None = None
    aim: float | None = None
    compiling: float | None = None
    note: str = ""
    memory_gb: float = field(default_factory=peak_gb)


@dataclass
class Limit:
    """A measured quantity that must not exceed a limit."""

    quantity: str
    measured: float
    limit: float
    note: str = ""


@dataclass
class Time:
    """The seconds that some work takes, where nothing else does the same work."""

    workload: str
    seconds: float
    note: str = ""


def in_process(function, *arguments, cache=None):
    """Call a function in a fresh process, and return its value, which must be JSON.

    The cache of compiled code is empty, unless a folder is given.
    """
    source = Path(function.__code__.co_filename)
    call = json.dumps([str(source.parent), source.stem, function.__name__, arguments])
    with tempfile.TemporaryDirectory() as empty:
        done = subprocess.run(
            [sys.executable, "-c", _CALL, call],
            env=os.environ | {"JAXCOV_CACHE": str(cache or empty)},
            stdout=subprocess.PIPE,
            check=True,
        )
    return json.loads(done.stdout.splitlines()[-1])


def timed(function, repeats=1):
    """The median time of a call, and its last value. It must return NumPy, or block until ready."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), value


def compiled_and_timed(function, repeats=3):
    """Like `timed`, after a first call. Returns the extra time that call took, then the rest."""
    first, _ = timed(function)
    seconds, value = timed(function, repeats)
    return max(first - seconds, 0.0), seconds, value


def in_turns(first, second, rounds):
    """The median times of two calls that take turns, so that a drift in speed falls on both."""
    times = [[timed(call)[0] for call in (first, second)] for _ in range(rounds)]
    return np.median(times, axis=0)


def duration(seconds):
    if seconds is None:
        return ""
    unit, size = next((u for u in (("s", 1), ("ms", 1e-3)) if seconds >= u[1]), ("µs", 1e-6))
    return f"{seconds / size:.3g} {unit}"


def _table(headings, lines):
    """Write a Markdown table whose first column is text, or nothing if it has no lines."""
    if not lines:
        return ""
    rule = ["---"] + ["--:"] * (len(headings) - 1)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (headings, rule, *lines))


def _noted(title, note):
    return f"{title} ({note})" if note else title


def markdown(rows):
    speeds = []
    times = []
    quantities = []
    for row in rows:
        if isinstance(row, Row):
            ratio = f"**{row.baseline / row.jaxcov:.3g}x**" if row.agrees else "answers disagree"
            both = [duration(row.baseline), duration(row.jaxcov)]
            costs = [duration(row.compiling), f"{row.memory_gb:.1f} GB"]
            speeds.append([_noted(row.workload, row.note), *both, ratio, *costs])
        elif isinstance(row, Time):
            times.append([_noted(row.workload, row.note), duration(row.seconds)])
        else:
            quantities.append([_noted(row.quantity, row.note), f"{row.measured:.3g}"])
    tables = [
        _table(["workload", "baseline", "jaxcov", "ratio", "compiling", "peak memory"], speeds),
        _table(["workload", "time"], times),
        _table(["quantity", "measured"], quantities),
    ]
    return "\n\n".join(table for table in tables if table)


def shortfalls(rows):
    """List the rows that miss their targets. Those are for maintainers, and not for the manual."""
    lines = []
    for row in rows:
        if isinstance(row, Row) and row.must_reach and row.baseline / row.jaxcov < row.must_reach:
            aim = f", and the aim is {row.aim:g}x" if row.aim else ""
            lines.append(f"Short: {row.workload} must reach {row.must_reach:g}x{aim}.")
        elif isinstance(row, Limit) and row.measured > row.limit:
            lines.append(f"Short: {row.quantity} must be at most {row.limit:.3g}.")
    return "\n".join(lines)


def _keep_to_one_core():
    """Start this script again on one core, since libraries have already counted the cores."""
    if sys.platform != "linux":
        print("Only Linux can keep a process to one core, so ratios may flatter.", file=sys.stderr)
    elif len(os.sched_getaffinity(0)) > 1:
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        os.execv(sys.executable, sys.orig_argv)


def main(rows, one_core=True):
    """Print the rows as a table, or with --json for `run.py` to collect."""
    if one_core:
        _keep_to_one_core()
    import jaxcov

    warnings.simplefilter("ignore", jaxcov.JaxcovWarning)
    measured = rows()
    if "--json" in sys.argv:
        records = [[type(row).__name__, asdict(row)] for row in measured]
        print(json.dumps(records, default=np.generic.item))
    else:
        print(markdown(measured), shortfalls(measured), sep="\n\n")
