"""The `ar` model on wagepan: the bootstrap, and the wait from a cold start."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import AS_PAPERS, PAPERS_FLAGS, Limit, Row, main, timed
from resampling import compare
from survey_baseline import read_problem

import jaxcov

WAGEPAN = Path(jaxcov.__file__).parent / "datasets" / "wagepan.csv"


def process(*arguments, cache=None):
    environment = os.environ | ({"XDG_CACHE_HOME": cache} if cache else {})
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, check=True).stdout


def first_and_later(flags, repeats=3):
    """Median seconds with an empty compile cache and with a full one, and the output."""
    command = ["-m", "jaxcov", "fit", "example:wagepan", "--json", *flags.split(), *PAPERS_FLAGS]
    times = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            runs = [timed(lambda: process(*command, cache=cache)) for _ in range(2)]
        times.append([seconds for seconds, _ in runs])
    return *np.median(times, axis=0), json.loads(runs[1][1])


def whole_process():
    seconds, theirs = timed(
        lambda: json.loads(process(Path(__file__).with_name("survey_baseline.py"), WAGEPAN, 2000))
    )
    first, second, ours = first_and_later("--model ar --bootstrap 2000")
    agrees = np.isclose(ours["objective"], theirs["objective"], rtol=1e-6)
    agrees &= np.isclose(ours["bootstrap"]["std_errors"]["rho"], theirs["rho_sd"], rtol=0.15)
    return [
        Row("the same, whole process, 2,000 replicates: second run", seconds, second, agrees, 3, 5),
        Row("the same: first run ever", seconds, first, agrees, 1.2, 2, compiling=first - second),
    ]


def start_up():
    imports, _ = timed(lambda: process("-c", "import jax, pandas"), repeats=5)
    first, second, _ = first_and_later("--model sty")
    what, note = "`fit --model sty` over importing jax and pandas", f"{imports:.2f} s"
    return [
        Limit(f"{what}: second run", second / imports, 2, note),
        Limit(f"{what}: first run ever", first / imports, 4),
    ]


def rows():
    result = jaxcov.fit("ar", jaxcov.read_panel("example:wagepan"), **AS_PAPERS)
    _, problem = read_problem(WAGEPAN)
    title = "survey bootstrap, a replicate"
    return [
        compare(title, result, problem, ours=10_000, theirs=500, must_reach=100, aim=200),
        *whole_process(),
        *start_up(),
    ]


if __name__ == "__main__":
    main(rows)
