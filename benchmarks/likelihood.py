"""Maximum likelihood of `sty` on 5,000 people and 20 periods, with 20% missing at random.

Both sides go from a panel in memory to the maximum, finding the patterns on the way. They have the
same start, a free mean in each period and no standard errors.

R's lavaan runs too where it is installed, and takes minutes.
"""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Row, compiled_and_timed, main, timed
from scipy.optimize import minimize

import jaxcov

PEOPLE, PERIODS, MISSING = 5000, 20, 0.2
TRUTH = {"var_alpha": 0.1, "rho": 0.9, "var_shock": 0.03, "var_transitory": 0.06}
START = {"var_alpha": 0.05, "rho": 0.7, "var_shock": 0.05, "var_transitory": 0.05}


def draw_table(seed=0):
    random = np.random.default_rng(seed)
    z = np.sqrt(TRUTH["var_shock"]) * random.standard_normal((PEOPLE, PERIODS))
    for t in range(1, PERIODS):
        z[:, t] += TRUTH["rho"] * z[:, t - 1]
    y = z + np.sqrt(TRUTH["var_alpha"]) * random.standard_normal((PEOPLE, 1))
    y += np.sqrt(TRUTH["var_transitory"]) * random.standard_normal(y.shape)
    return np.where(random.random(y.shape) < MISSING, np.nan, y + 0.02 * np.arange(PERIODS))


def covariance(var_alpha, rho, var_shock, var_transitory):
    t = np.arange(PERIODS)
    variance = var_shock * np.cumsum(rho ** (2 * t))
    persistent = variance[np.minimum.outer(t, t)] * rho ** np.abs(t[:, None] - t)
    return var_alpha + persistent + var_transitory * np.eye(PERIODS)


def by_pattern(y):
    """Patterns of equal length are stacked, so that LAPACK loops over them and Python does not."""
    seen = ~np.isnan(y)
    patterns, pattern, counts = np.unique(seen, axis=0, return_inverse=True, return_counts=True)
    stacks = []
    for length in np.unique(patterns.sum(axis=1)):
        (own,) = np.nonzero(patterns.sum(axis=1) == length)
        dates = np.nonzero(patterns[own])[1].reshape(len(own), length)
        (people,) = np.nonzero(np.isin(pattern, own))
        values = y[people][seen[people]].reshape(len(people), length)
        position = np.searchsorted(own, pattern[people])
        totals, products = np.zeros(dates.shape), np.zeros((*dates.shape, length))
        np.add.at(totals, position, values)
        np.add.at(products, position, values[:, :, None] * values[:, None, :])
        cells = dates[:, :, None] * PERIODS + dates[:, None, :]
        stacks.append((dates, cells, counts[own], totals, products))
    return stacks


def concentrated(matrix, stacks):
    """The log-likelihood at the best means, so that the optimiser has four parameters, not 24."""
    deviance, weighted, precision = 0.0, np.zeros(PERIODS), np.zeros(PERIODS**2)
    for dates, cells, counts, totals, products in stacks:
        own = matrix.ravel()[cells]
        inverse = np.linalg.inv(own)
        log_determinant = 2 * np.log(np.einsum("pii->pi", np.linalg.cholesky(own))).sum(axis=1)
        deviance += counts @ (log_determinant + dates.shape[1] * np.log(2 * np.pi))
        deviance += np.vdot(inverse, products)
        weighted += np.bincount(dates.ravel(), (inverse @ totals[..., None]).ravel(), PERIODS)
        precision += np.bincount(cells.ravel(), (inverse.T * counts).T.ravel(), PERIODS**2)
    return -(deviance - weighted @ np.linalg.solve(precision.reshape(PERIODS, -1), weighted)) / 2


def baseline(y):
    stacks, scale = by_pattern(y), np.array([*START.values()])
    found = minimize(
        lambda x: -concentrated(covariance(*(x * scale)), stacks) / len(y),
        np.ones(len(scale)),
        method="L-BFGS-B",
        bounds=[(0, None), (None, None), (0, None), (1e-6, None)],
        options={"ftol": 1e-10},
    )
    return found.x * scale, -found.fun * len(y)


def as_panel(y):
    person, period = np.nonzero(~np.isnan(y))
    frame = pd.DataFrame({"id": person, "time": period + 2000, "y": y[person, period]})
    return jaxcov.Panel(frame, id="id", time="time", y="y")


def with_jaxcov(panel, **options):
    result = jaxcov.fit("sty", panel, method="ml", **options)
    return result.params.to_numpy(), result.log_likelihood if result.converged else np.nan


def has_lavaan():
    command = ["Rscript", "-e", "library(lavaan)"]
    return shutil.which("Rscript") and subprocess.run(command, capture_output=True).returncode == 0


def lavaan(y):
    """The seconds that its fit took, and its answer."""
    names = [f"y{t}" for t in range(PERIODS)]
    lines = ["a =~ " + " + ".join(f"1*{name}" for name in names), "a ~~ va*a"]
    for t, name in enumerate(names):
        lines += [f"z{t} =~ 1*{name}", f"z{t} ~~ vs*z{t}", f"{name} ~~ vt*{name}", f"{name} ~ 1"]
        lines += [f"z{t} ~ rho*z{t - 1}"] * (t > 0)
    script = """
        suppressMessages(library(lavaan))
        y <- read.csv("y.csv")
        took <- system.time(fit <- lavaan(readLines("model.txt"), y, missing = "ml", se = "none",
                                          baseline = FALSE))
        found <- c(took[["elapsed"]], logLik(fit), coef(fit)[c("va", "rho", "vs", "vt")])
        cat("[", paste(format(found, digits = 15), collapse = ","), "]")
    """
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(y, columns=names).to_csv(Path(folder, "y.csv"), index=False)
        Path(folder, "model.txt").write_text("\n".join(lines) + "\n")
        done = subprocess.run(
            ["Rscript", "-e", script], cwd=folder, stdout=subprocess.PIPE, check=True
        )
    seconds, value, *params = json.loads(done.stdout)
    return seconds, (np.array(params), value)


def agree(one, other):
    return bool(np.allclose(one[0], other[0], rtol=1e-3) and abs(one[1] - other[1]) < 1e-3)


def rows():
    y = draw_table()
    panel = as_panel(y)
    slow, expected = timed(lambda: baseline(y))
    compiling, fast, found = compiled_and_timed(lambda: with_jaxcov(panel, start=START, se=None), 5)
    measured = [Row("likelihood", slow, fast, agree(expected, found), 20, 100, compiling)]
    more, whole, default = compiled_and_timed(lambda: with_jaxcov(panel))
    note = "jaxcov alone adds three starts of its own and sandwich errors"
    measured.append(
        Row(
            "likelihood",
            slow,
            whole,
            agree(expected, default),
            compiling=compiling + more,
            note=note,
        )
    )
    if has_lavaan():
        seconds, outside = lavaan(y)
        measured.append(Row("likelihood", seconds, fast, agree(outside, found), note="lavaan"))
    return measured


if __name__ == "__main__":
    main(rows)
