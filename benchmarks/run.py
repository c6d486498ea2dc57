"""Run the benchmarks one after another, on the devices that JAX sees, and print their tables.

    python benchmarks/run.py [--write | NAME ...]

--write runs them all, and puts the tables in docs/performance.md.
"""

import json
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import harness

from jaxcov.files import write_text

HERE = Path(__file__).parent
NAMES = (
    "survey",
    "default_intervals",
    "psid",
    "insurance",
    "administrative",
    "register_bootstrap",
    "study",
    "own_estimator",
    "monte_carlo",
    "likelihood",
    "nonlinear",
    "simulated_moments",
    "waiting",
    "second_process",
    "scale",
    "register",
    "raw_register",
    "facts",
    "cores",
    "gpu",
)
PAGE, MARK = HERE.parent / "docs" / "performance.md", "<!-- measured -->"


def output_of(*arguments):
    return subprocess.run(
        [sys.executable, *arguments], stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def hardware():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    # In a process of its own, because JAX would claim a GPU's memory for this one.
    devices = output_of("-c", "import jax; print(', '.join(d.device_kind for d in jax.devices()))")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy", "pandas"))
    return (
        f"Measured on one core of {named[1] if named else platform.machine()}; JAX's devices: "
        f"{devices.strip()}. Python {platform.python_version()}, {libraries}."
    )


if __name__ == "__main__":
    rows = []
    for name in NAMES if "--write" in sys.argv else sys.argv[1:] or NAMES:
        print(f"Running {name}", file=sys.stderr)
        found = json.loads(output_of(HERE / f"{name}.py", "--json").splitlines()[-1])
        rows += [getattr(harness, kind)(**fields) for kind, fields in found]
    tables = f"{hardware()}\n\n{harness.markdown(rows)}"
    print(tables, harness.shortfalls(rows), sep="\n\n")
    if "--write" in sys.argv:
        before, _, after = PAGE.read_text().split(MARK)
        write_text(PAGE, f"{before}{MARK}\n{tables}\n{MARK}{after}")
    sys.exit(any(not getattr(row, "agrees", True) for row in rows))
