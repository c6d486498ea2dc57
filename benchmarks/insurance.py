"""`bpp` on the PSID, with diagonal weights: one fit, and a bootstrap replicate.

Set JAXCOV_BPP to the file that examples/partial_insurance.py describes.
"""

import os
import sys

import baseline
import numpy as np
import pandas as pd
from harness import AS_PAPERS, Row, compiled_and_timed, main, timed
from resampling import compare

import jaxcov

YEARS = np.arange(1979, 1993)


def baseline_model(names):
    """The covariance of the 14 changes in income, followed by those in consumption."""
    place = {name: i for i, name in enumerate(names)}

    def by_year(stem, first, last, years):
        return np.array([place.get(f"{stem}[{year}]", 0) for year in np.clip(years, first, last)])

    walk = by_year("var_walk", 1981, 1990, YEARS)
    noise = by_year("var_transitory", 1979, 1990, np.arange(1977, 1993))
    error = by_year("var_error", 1979, 1991, np.arange(1978, 1993))
    phi, psi, ma, taste = (place[name] for name in ("phi", "psi", "ma[1]", "var_taste"))
    now, before, earlier = (np.eye(14, 16, k) for k in (2, 1, 0))
    change, same = np.eye(14, 15, 1) - np.eye(14, 15), np.eye(14)

    def model(x):
        noises = np.vstack([now + (x[ma] - 1) * before - x[ma] * earlier, x[psi] * now])
        steps = np.vstack([same, x[phi] * same])
        total = (noises * x[noise]) @ noises.T + (steps * x[walk]) @ steps.T
        total[14:, 14:] += x[taste] * same + (change * x[error]) @ change.T
        return total

    return model


def baseline_problem(frame, names):
    wide = frame.pivot(index="id", columns="year", values=["duy", "duc"]).dropna(how="all")
    seen, y, model = wide.notna().to_numpy(float), wide.fillna(0).to_numpy(), baseline_model(names)
    pairs = np.flatnonzero(np.triu(seen.T @ seen))

    def problem(people):
        a, b = y[people], seen[people]
        n, sums, squares = ((m.T @ m).take(pairs) for m in (b, a, a * a))
        root = n / np.sqrt(squares - sums**2 / n)
        return lambda x: model(x).take(pairs) * root, sums / n * root

    return problem, len(y)


def rows():
    if "JAXCOV_BPP" not in os.environ:
        print("Skipping the bpp rows: set JAXCOV_BPP to the data file.", file=sys.stderr)
        return []
    frame = pd.read_csv(os.environ["JAXCOV_BPP"])
    panel = jaxcov.Panel(frame, id="id", time="year", y=["duy", "duc"], already_differenced=True)
    compiling, seconds, result = compiled_and_timed(
        lambda: jaxcov.fit("bpp", panel.moments(raw_products=True), weights="diagonal", **AS_PAPERS)
    )
    names = result.params.index
    problem, n_people = baseline_problem(frame, names)
    start = np.where(names.str.startswith("var_"), 0.03, 0.3)
    method = baseline.faster_method(*problem(np.arange(n_people)), start)
    theirs, found = timed(lambda: baseline.fit(*problem(np.arange(n_people)), start, method), 5)
    agrees = np.isclose(result.objective, 2 * found.cost, rtol=1e-6)
    note = "jaxcov alone adds 11 more starts, rank checks, errors and a test"
    # The baseline's faster method has no bounds.
    free = jaxcov.fit("bpp", result.moments, weights="diagonal", unconstrained=True)
    title = "`bpp` bootstrap, unconstrained, a replicate"
    return [
        Row("`bpp` fit", theirs, seconds, agrees, compiling=compiling, note=note),
        compare(title, free, problem, ours=1600, theirs=100, must_reach=30, aim=100),
    ]


if __name__ == "__main__":
    main(rows)
