"""Timing, and the rows of the benchmark table.

A benchmark is a script with `rows()`, a list of `Row`s, that ends with `main(rows)`.
"""

import json
import resource
import sys
import time
import warnings
from dataclasses import asdict, dataclass, field

import numpy as np

# What the baselines compute too. default_intervals.py measures what the defaults add.
AS_PAPERS = {"se": "sandwich", "intervals": "wald", "admissible": False}
PAPERS_FLAGS = ["--se", "sandwich", "--intervals", "wald", "--no-admissible"]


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
    speeds, limits = ([row for row in rows if isinstance(row, kind)] for kind in (Row, Limit))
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
