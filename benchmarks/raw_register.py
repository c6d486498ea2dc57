"""A register from yearly files of raw spells to standard errors, under a budget of 2 GB.

    python benchmarks/raw_register.py [--people 1000000]

People have several jobs at once, over 116 quarters. Each figure is of a whole command: the recipe
that sums their pay, `describe` by quarter and sex, and a fit. A million people take about seven
minutes of processor time.
"""

import argparse
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import PAPERS_FLAGS, Limit, Time, main

EXAMPLE = Path(__file__).parents[1] / "examples" / "register_statistics.py"
YEARS = 29
PEOPLE_AT_ONCE = 100_000
RECIPE = """
input = { file = "spells", id = "person" }
spells = { start = "begin", end = "end", pay = "pay", employer = "firm", period = "quarter" }
steps = [
    { do = "define", column = "experience", expression = "time - born - 25" },
    { do = "define", column = "y", expression = "log(pay)" },
]
output = { file = "panel.parquet", columns = ["y", "pay", "firm", "experience", "female"] }
"""
PANEL = "panel.parquet --id person --time time --y y --experience experience --json"
FACTS = (
    "--by time --by female --fact p90_p10 --fact gini --fact top_1 --fact sd_arc[4] --zeros pay==0"
)
COMMANDS = {
    "`prepare`": ["prepare", "recipe.toml"],
    "`describe`": f"describe {PANEL} {FACTS}".split(),
    "`fit`": [*f"fit {PANEL} --model sty".split(), *PAPERS_FLAGS],
}


def write(folder, people):
    write_spells = runpy.run_path(str(EXAMPLE))["write_spells"]
    for first in range(0, people, PEOPLE_AT_ONCE):
        write_spells(Path(folder, "spells"), min(PEOPLE_AT_ONCE, people - first), YEARS, first)
    Path(folder, "recipe.toml").write_text(RECIPE)


def measured(arguments, folder):
    """A command's processor time, and its peak memory in GB."""
    command = [sys.executable, "-m", "jaxcov", *arguments, "--memory", "2"]
    child = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    assert child.returncode == 0
    gigabytes = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return usage.ru_utime + usage.ru_stime, gigabytes


def rows(people):
    with tempfile.TemporaryDirectory() as folder:
        # In a process of its own, since a child's peak memory starts from its parent's.
        subprocess.run(
            [sys.executable, __file__, f"--people={people}", f"--write={folder}"], check=True
        )
        runs = {name: measured(arguments, folder) for name, arguments in COMMANDS.items()}
    name = f"{people:,} people in {4 * YEARS} quarters, from raw spells to errors, `--memory 2`"
    seconds, gigabytes = zip(*runs.values(), strict=True)
    times = ", ".join(f"{step} {run[0]:.0f} s" for step, run in runs.items())
    peaks = ", ".join(f"{step} {run[1]:.2f}" for step, run in runs.items())
    return [Time(name, sum(seconds), times), Limit(f"{name}: peak GB", max(gigabytes), 2, peaks)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=50_000)
    parser.add_argument("--write", help=argparse.SUPPRESS)
    options, _ = parser.parse_known_args()
    if options.write:
        write(options.write, options.people)
    else:
        main(lambda: rows(options.people), one_core=False)  # more cores hold more blocks at once
