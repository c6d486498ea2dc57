"""Maximum likelihood of `sty` on 5,000 people and 20 periods, with 20% missing at random.

Both sides go from a panel in memory to the maximum. They have the same start, a free mean in each
period and no standard errors. The baseline is a Kalman filter in NumPy, vectorised over people,
and climbed by BHHH, which needs half the passes of L-BFGS-B.

R's lavaan runs too where it is installed, and takes minutes. With JAXCOV_PSID set as for psid.py, a
first fit of `hip` by the command, with an empty cache, is timed too.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import AS_PAPERS, PAPERS_FLAGS, Row, Time, compiled_and_timed, in_process, main, timed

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


def kalman(params, seen, residuals):
    """For each period: the prediction errors, and their precision, which is 0 where not seen.

    The state is the fixed effect `a` and the AR(1) `z`. People lie along the last axis.
    """
    p_aa, rho, shock, noise = params
    a = z = p_az = p_zz = 0.0
    for present, residual in zip(seen, residuals, strict=True):
        z, p_az, p_zz = rho * z, rho * p_az, rho**2 * p_zz + shock
        with_a, with_z = p_aa + p_az, p_az + p_zz
        precision, error = present / (with_a + with_z + noise), residual - a - z
        gain_a, gain_z = with_a * precision, with_z * precision
        a, z = a + gain_a * error, z + gain_z * error
        p_aa, p_az, p_zz = p_aa - gain_a * with_a, p_az - gain_a * with_z, p_zz - gain_z * with_z
        yield error, precision


def log_likelihoods(params, seen, residuals):
    """Each person's, less the constant."""
    squares = 0.0
    product = 1.0
    for (error, precision), present in zip(kalman(params, seen, residuals), seen, strict=True):
        squares += error * error * precision
        product *= precision + (1 - present)
    return (np.log(product) - squares) / 2


def climb(of_people, params):
    """Berndt, Hall, Hall and Hausman's steps, until one is a hundredth of a standard error."""
    here = of_people(params)
    while True:
        nudges = 1e-7 * np.eye(len(params))
        scores = np.array([of_people(params + nudge) - here for nudge in nudges]) / 1e-7
        gradient = scores.sum(axis=1)
        step = np.linalg.solve(scores @ scores.T, gradient)
        if step @ gradient < 1e-4:
            return params + step
        while (params + step).min() <= 0 or (there := of_people(params + step)).sum() < here.sum():
            step /= 2
        params = params + step
        here = there


def mean_step(params, seen, residuals):
    """Generalised least squares: the filter whitens the residuals and each period's dummy."""
    periods = zip(residuals, np.eye(PERIODS), seen, strict=True)
    columns = (np.vstack([residual, np.outer(*dummy)]) for residual, *dummy in periods)
    gram = sum((error * precision) @ error.T for error, precision in kalman(params, seen, columns))
    return np.linalg.solve(gram[1:, 1:], gram[1:, 0])[:, None]


def baseline(y):
    """The means hardly interact with the rest, so the optimiser has four parameters, not 24."""
    seen = np.ascontiguousarray(~np.isnan(y.T), float)
    residuals = np.ascontiguousarray(np.nan_to_num(y - np.nanmean(y, axis=0)).T)
    params = climb(lambda x: log_likelihoods(x, seen, residuals), np.array([*START.values()]))
    residuals -= mean_step(params, seen, residuals)
    constant = seen.sum() * np.log(2 * np.pi) / 2
    return params, log_likelihoods(params, seen, residuals).sum() - constant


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
        if t > 0:
            lines.append(f"z{t} ~ rho*z{t - 1}")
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


def first_fit(path):
    """The seconds that the whole command takes, imports included."""
    columns = ["--id", "id", "--time", "year", "--y", "logearn", "--experience", "exper"]
    command = [sys.executable, "-m", "jaxcov", "fit", path, *columns, "--model", "hip"]
    command += ["--method", "ml", "--json", *PAPERS_FLAGS]
    seconds, _ = timed(lambda: subprocess.run(command, capture_output=True, check=True))
    return seconds


def first_fit_rows():
    if "JAXCOV_PSID" not in os.environ:
        print("Skipping the first fit on the PSID: set JAXCOV_PSID.", file=sys.stderr)
        return []
    seconds = in_process(first_fit, os.environ["JAXCOV_PSID"])
    note = "empty cache; Wald intervals"
    return [Time("a first `--method ml` fit of `hip` on the PSID", seconds, note)]


def rows():
    y = draw_table()
    panel = as_panel(y)
    slow, expected = timed(lambda: baseline(y), 5)
    plain = AS_PAPERS | {"start": START, "se": None}
    compiling, fast, found = compiled_and_timed(lambda: with_jaxcov(panel, **plain), 5)
    note = "one start and no errors, on both sides"
    measured = [
        Row("likelihood", slow, fast, agree(expected, found), compiling=compiling, note=note)
    ]
    more, whole, default = compiled_and_timed(lambda: with_jaxcov(panel))
    note = "the default call: jaxcov alone adds three starts of its own and standard errors"
    same = agree(expected, default)
    measured.append(Row("likelihood", slow, whole, same, compiling=compiling + more, note=note))
    measured += first_fit_rows()
    if has_lavaan():
        seconds, outside = lavaan(y)
        measured.append(Row("likelihood", seconds, fast, agree(outside, found), note="lavaan"))
    return measured


if __name__ == "__main__":
    main(rows)
