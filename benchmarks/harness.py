"""Timing, and the rows of the benchmark table.

A benchmark is a script with `rows()`, a list of `Row`s, `Time`s and `Limit`s. It ends with
`main(rows)`.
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


def duration(seconds):
    if seconds is None:
        return ""
    unit, size = next((u for u in (("s", 1), ("ms", 1e-3)) if seconds >= u[1]), ("µs", 1e-6))
    return f"{seconds / size:.3g} {unit}"


def markdown(rows):
    speeds = [row for row in rows if isinstance(row, Row)]
    times = [row for row in rows if isinstance(row, Time)]
    limits = [row for row in rows if isinstance(row, Limit)]
    lines = []
    if speeds:
        lines.append(
            "| workload | baseline | jaxcov | ratio | must reach / aim | compiling | peak memory |"
        )
        lines.append("|---|--:|--:|--:|--:|--:|--:|")
    for row in speeds:
        ratio = row.baseline / row.jaxcov
        short = " (short)" if row.must_reach and ratio < row.must_reach else ""
        cells = [
            row.workload + (f" ({row.note})" if row.note else ""),
            duration(row.baseline),
            duration(row.jaxcov),
            f"**{ratio:.3g}x**{short}" if row.agrees else "answers disagree",
            " / ".join(f"{target:g}x" for target in (row.must_reach, row.aim) if target),
            duration(row.compiling),
            f"{row.memory_gb:.1f} GB",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    if times:
        lines += ["", "| workload | time |", "|---|--:|"]
    for row in times:
        name = row.workload + (f" ({row.note})" if row.note else "")
        lines.append(f"| {name} | {duration(row.seconds)} |")
    if limits:
        lines += ["", "| scale | measured | limit |", "|---|--:|--:|"]
    for row in limits:
        over = " (over)" if row.measured > row.limit else ""
        name = row.quantity + (f" ({row.note})" if row.note else "")
        lines.append(f"| {name} | {row.measured:.3g}{over} | {row.limit:.3g} |")
    return "\n".join(lines).strip()


def main(rows):
    """Print the rows as a table, or with --json for `run.py` to collect."""
    import jaxcov

    warnings.simplefilter("ignore", jaxcov.JaxcovWarning)
    measured = rows()
    if "--json" in sys.argv:
        print(
            json.dumps(
                [[type(row).__name__, asdict(row)] for row in measured], default=np.generic.item
            )
        )
    else:
        print(markdown(measured))
