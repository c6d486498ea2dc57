"""Hoffmann's 3 x 3 study: the time for one replicate of all nine fits, simulation included.

100,000 people enter in 27 yearly cohorts, stay for up to 108 quarters, and give one covariance
matrix by experience. Both sides fit without constraints or standard errors, from one start.
"""

import tempfile
from pathlib import Path

import baseline
import numpy as np
import pandas as pd
from harness import Row, main, timed
from threadpoolctl import threadpool_limits
from workloads import SHOCK_POLYNOMIAL

PEOPLE, QUARTERS, ATTRITION = 100_000, 108, 0.01
SHOCKS = ["var_shock", *(f"var_shock[h^{power}]" for power in range(1, 5))]
FULL = {
    **{"var_alpha": 0.02, "var_beta": 5e-6, "cov_alpha_beta": -1e-4, "var_walk": 5e-4},
    **{"rho": 0.88, "var_initial": 0.08, "var_transitory": 0.004},
    **dict(zip(SHOCKS, SHOCK_POLYNOMIAL, strict=True)),
}
ZEROS = {"full": [], "no growth": ["var_beta", "cov_alpha_beta"], "no initial": ["var_initial"]}
TRUTHS = {label: FULL | dict.fromkeys(names, 0.0) for label, names in ZEROS.items()}
S, T = np.triu_indices(QUARTERS)
H = np.arange(QUARTERS)
BASIS = H[:, None] ** np.arange(5.0) * (H[:, None] > 0)


def numpy_moments(random, true):
    """People are sorted by how long they stay, so only observed quarters are drawn."""
    window = QUARTERS - 4 * (np.arange(PEOPLE) % (QUARTERS // 4))
    stay = np.minimum(random.geometric(ATTRITION, PEOPLE), window)
    present = np.bincount(stay - 1, minlength=QUARTERS)[::-1].cumsum()[::-1]
    alpha, beta, covariance, walk, rho, initial, transitory, *shocks = true.values()
    level, slope = random.multivariate_normal(
        [0, 0], [[alpha, covariance], [covariance, beta]], PEOPLE
    ).T.copy()
    spread = np.sqrt(BASIS @ shocks + initial * (H == 0))
    y, z = np.zeros((QUARTERS, PEOPLE)), np.zeros(PEOPLE)
    for h, n in enumerate(present):
        draws = random.standard_normal((3, n))
        level = level[:n] + (slope[:n] + walk**0.5 * draws[0] if h else 0)
        z = rho * z[:n] + spread[h] * draws[1]
        y[h, :n] = level + z + transitory**0.5 * draws[2]
    # Row t sums each quarter over the people who are still there at t.
    ends = zip(np.append(present[1:], 0), present, strict=True)
    sums = np.array([y[:, a:b].sum(axis=1) for a, b in ends])[::-1].cumsum(axis=0)[::-1]
    n = present[T]
    return ((y @ y.T)[S, T] - sums[T, S] * sums[T, T] / n) / (n - 1)


def numpy_model(free):
    h_t, lag, (variances,), whole = T * 1.0, T - S, np.nonzero(S == T), np.zeros(len(FULL))

    def model(x):
        whole[free] = x
        alpha, beta, covariance, walk, rho, initial, transitory = whole[:7]
        variance = baseline.accumulated((BASIS @ whole[7:] + initial * (H == 0))[None], rho)[0]
        fitted = (alpha + (covariance + walk) * H).take(S) + (covariance + beta * H).take(S) * h_t
        fitted += variance.take(S) * (rho**H).take(lag)
        fitted[variances] += transitory
        return fitted

    return model


def numpy_study(limits, replicates):
    """Returns the time of a replicate, and the last one's moments and fits."""
    random, cases = np.random.default_rng(0), {}
    trial = {truth: numpy_moments(random, true) for truth, true in TRUTHS.items()}
    for (truth, fit), start in limits.items():
        names = [name for name in FULL if name not in ZEROS[fit]]
        model = numpy_model([list(FULL).index(name) for name in names])
        start = start[names].to_numpy()
        cases[truth, fit] = names, model, start, baseline.faster_method(model, trial[truth], start)

    def replicate():
        values = {truth: numpy_moments(random, true) for truth, true in TRUTHS.items()}
        fits = {
            case: pd.Series(baseline.fit(model, values[case[0]], start, method).x, names)
            for case, (names, model, start, method) in cases.items()
        }
        return values, fits

    # On matrices this small, BLAS threads can cost more than they save.
    with threadpool_limits(1):
        alone = timed(replicate, replicates)
    return min(alone, timed(replicate, replicates), key=lambda run: run[0])


def fitted_models():
    import jaxcov

    model = jaxcov.models.hoffmann_stationary()
    return {label: model.restrict(fix=dict.fromkeys(names, 0)) for label, names in ZEROS.items()}


def jaxcov_study(replicates):
    import jaxcov

    return jaxcov.montecarlo(
        {label: ("hoffmann-stationary", true) for label, true in TRUTHS.items()},
        **{"people": PEOPLE, "periods": QUARTERS, "first": "1975Q1", "entry_every": 4},
        attrition=ATTRITION,
        moments={"by": "experience"},
        fit=fitted_models(),
        **{"shortcut": True, "single_start": True, "unconstrained": True, "se": None},
        replicates=replicates,
    )


def agree(statistics, values, fits):
    """The baseline's estimates are typical of the study's, and jaxcov finds the same minima."""
    import jaxcov

    gaps = []
    with tempfile.TemporaryDirectory() as folder:
        for (truth, fit), theirs in fits.items():
            path, own = Path(folder) / "moments.csv", statistics.loc[truth, fit]
            pd.DataFrame({"s": S, "t": T, "value": values[truth]}).to_csv(path, index=False)
            moments, start = jaxcov.read_moments(path, by="experience"), own["mean"].to_dict()
            ours = jaxcov.fit(
                fitted_models()[fit], moments, start=start, unconstrained=True, se=None
            )
            gaps += [abs(theirs - own["mean"]) / own["sd"] / 5]
            gaps += [abs(theirs - ours.params[theirs.index]) / own["sd"] / 0.01]
    return bool((pd.concat(gaps) < 1).all())


def rows(replicates=1000):
    first, _ = timed(lambda: jaxcov_study(2))
    again, _ = timed(lambda: jaxcov_study(2))
    seconds, study = timed(lambda: jaxcov_study(replicates))
    statistics = study.tidy().set_index(["truth", "fit", "parameter"]).sort_index()
    limits = {(a, b): statistics.loc[a, b]["mean"] for a in ZEROS for b in ZEROS}
    theirs, (values, fits) = numpy_study(limits, replicates=3)
    agrees = study.failures.empty and agree(statistics, values, fits)
    note = f"3 x 3 fits; {replicates} replicates, set-up included"
    return [Row("Monte Carlo", theirs, seconds / replicates, agrees, 50, 300, first - again, note)]


if __name__ == "__main__":
    main(rows)
