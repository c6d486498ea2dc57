"""Maximum likelihood of `sty` on 5,000 people and 20 periods, with 20% missing at random.

Both sides go from a panel in memory to the maximum. They have the same start, a free mean in each
period and no standard errors. The baseline is a Kalman filter in NumPy, vectorised over people.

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


def log_likelihood(params, seen, residuals):
    squares, product = 0.0, 1.0
    for (error, precision), present in zip(kalman(params, seen, residuals), seen, strict=True):
        squares += (error * precision) @ error
        product = product * (precision + (1 - present))
    return (np.log(product).sum() - squares - seen.sum() * np.log(2 * np.pi)) / 2


def mean_step(params, seen, residuals):
    """Generalised least squares: the filter whitens the residuals and each period's dummy."""
    periods = zip(residuals, np.eye(PERIODS), seen, strict=True)
    columns = (np.vstack([residual, np.outer(*dummy)]) for residual, *dummy in periods)
    gram = sum((error * precision) @ error.T for error, precision in kalman(params, seen, columns))
    return np.linalg.solve(gram[1:, 1:], gram[1:, 0])[:, None]


def baseline(y):
    """The means hardly interact with the rest, so the optimiser has four parameters, not 24."""
    seen, scale = np.ascontiguousarray(~np.isnan(y.T), float), np.array([*START.values()])
    residuals = np.ascontiguousarray(np.nan_to_num(y - np.nanmean(y, axis=0)).T)
    found = minimize(
        lambda x: -log_likelihood(x * scale, seen, residuals) / len(y),
        np.ones(len(scale)),
        method="L-BFGS-B",
        bounds=[(0, None), (None, None), (0, None), (1e-6, None)],
        options={"ftol": 1e-10},
    )
    params = found.x * scale
    return params, log_likelihood(params, seen, residuals - mean_step(params, seen, residuals))


def as_panel(y):
    person, period = np.nonzero(~np.isnan(y))
    frame = pd.DataFrame({"id": person, "time": period + 2000, "y": y[person, period]})
    return jaxcov.Panel(frame, id="id", time="time", y="y")


def with_jaxcov(panel, **options):
    result = jaxcov.fit("sty", panel, method="ml", **AS_PAPERS | options)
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
    return [Time("a first `--method ml` fit of `hip` on the PSID", seconds, "empty cache")]


def rows():
    y = draw_table()
    panel = as_panel(y)
    slow, expected = timed(lambda: baseline(y), 5)
    compiling, fast, found = compiled_and_timed(lambda: with_jaxcov(panel, start=START, se=None), 5)
    note = "one start and no errors, on both sides"
    measured = [Row("likelihood", slow, fast, agree(expected, found), 1.5, 3, compiling, note)]
    more, whole, default = compiled_and_timed(lambda: with_jaxcov(panel))
    note = "no start given: jaxcov alone adds three starts of its own and sandwich errors"
    same = agree(expected, default)
    measured.append(Row("likelihood", slow, whole, same, compiling=compiling + more, note=note))
    measured += first_fit_rows()
    if has_lavaan():
        seconds, outside = lavaan(y)
        measured.append(Row("likelihood", seconds, fast, agree(outside, found), note="lavaan"))
    return measured


if __name__ == "__main__":
    main(rows)
