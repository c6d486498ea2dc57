"""The `ar` model on wagepan: the bootstrap, and the wait from a cold start."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import survey_numba
from harness import Row, Time, in_turns, main, timed
from resampling import compare, people_drawn
from survey_baseline import read_problem, read_wages

import jaxcov

WAGEPAN = Path(jaxcov.__file__).parent / "datasets" / "wagepan.csv"


def process(*arguments, cache=None):
    environment = os.environ | ({"XDG_CACHE_HOME": cache} if cache else {})
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, check=True).stdout


def first_and_later(flags, repeats=2):
    """Median seconds with an empty compile cache and with a full one, and the output."""
    command = ["-m", "jaxcov", "fit", "example:wagepan", "--json", *flags.split()]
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
    title = "the whole command, with 2,000 replicates"
    note = "against a script with `leastsq`; jaxcov alone adds starts, intervals and a test"
    return [
        Row(f"{title}: second run", seconds, second, agrees, note=note),
        Row(f"{title}: first run ever", seconds, first, agrees, compiling=first - second),
    ]


def start_up():
    imports, _ = timed(lambda: process("-c", "import jax, pandas"), repeats=5)
    first, second, _ = first_and_later("--model sty")
    title = "the whole command `jaxcov fit example:wagepan --model sty`"
    return [
        Time(f"{title}: second run", second, f"importing jax and pandas takes {imports:.2f} s"),
        Time(f"{title}: first run ever", first),
    ]


def against_numba(result, replicates=10_000, shared=500):
    """Both sides draw their own people. The `shared` replicates are fitted apart, to compare."""
    y = read_wages(WAGEPAN)
    start = result.params.to_numpy()
    counts = [np.bincount(people_drawn(i, len(y)), minlength=len(y)) for i in range(shared)]
    counts = np.array(counts, float)
    _, theirs = survey_numba.bootstrap(y, start, shared, counts)
    ours = result.bootstrap(shared, progress=False).draws
    gaps = np.abs(ours.to_numpy() - theirs[ours.index]) / ours.std().to_numpy()
    n_agree = (gaps.max(axis=1) < 1e-3).sum()  # of a standard error

    times = in_turns(
        lambda: survey_numba.bootstrap(y, start, replicates, counts[:0]),
        lambda: result.bootstrap(replicates, progress=False),
        rounds=9,
    )
    title = "the same, against a Numba loop with its Jacobian by hand"
    note = f"{n_agree} of {shared} shared replicates agree"
    return Row(title, *times / replicates, n_agree >= 0.95 * shared, 0.7, 1.5, note=note)


def rows():
    result = jaxcov.fit("ar", jaxcov.read_panel("example:wagepan"))
    _, problem = read_problem(WAGEPAN)
    title = "survey bootstrap, a replicate, against `leastsq`"
    return [
        compare(title, result, problem, ours=10_000, theirs=500),
        against_numba(result),
        *whole_process(),
        *start_up(),
    ]


if __name__ == "__main__":
    main(rows)
