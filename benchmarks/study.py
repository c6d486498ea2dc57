"""A Monte Carlo study on one core: the time for a replicate, set-up included.

3,000 people follow `sty` for 12 periods. Each replicate fits `sty` and `hip` with no negative
variance, and gives both sandwich errors and the weighted chi-square test. The baseline starts once,
at the truth; jaxcov also tries its default starts.
"""

import os
import sys

import numpy as np
from harness import AS_PAPERS, Row, main, timed
from scipy.optimize import least_squares
from scipy.special import chdtrc
from threadpoolctl import threadpool_limits

PEOPLE, PERIODS = 3000, 12
TRUTH = {"var_alpha": 0.1, "rho": 0.6, "var_shock": 0.08, "var_transitory": 0.05}
FITS = {"sty": [*TRUTH], "hip": [*TRUTH, "var_beta", "cov_alpha_beta"]}
START, IS_VARIANCE = np.array([*TRUTH.values(), 0, 0]), np.array([1, 0, 1, 1, 1, 0], bool)
S, T = np.triu_indices(PERIODS)
H, LAG = np.arange(PERIODS), T - S
LINEAR = np.column_stack([S >= 0, 0 * S, 0 * S, LAG == 0, S * T, S + T]).astype(float)


def numpy_panel(random):
    """Periods x people."""
    alpha, rho, shock, transitory = TRUTH.values()
    y = shock**0.5 * random.standard_normal((PERIODS, PEOPLE))
    for t in range(1, PERIODS):
        y[t] += rho * y[t - 1]
    y += alpha**0.5 * random.standard_normal(PEOPLE)
    return y + transitory**0.5 * random.standard_normal(y.shape)


def model(x):
    decay = x[1] ** H
    return LINEAR[:, : len(x)] @ x + x[2] * (decay * decay).cumsum()[S] * decay[LAG]


def numpy_fit(values, size):
    """`lm` is faster than `trf` but has no bounds, so a negative variance is held at 0."""
    x, free = START[:size].copy(), np.ones(size, bool)

    def residuals(own):
        x[free] = own
        return model(x) - values

    while True:
        x[free] = least_squares(residuals, x[free], method="lm", x_scale="jac").x
        if not (negative := IS_VARIANCE[:size] & (x < 0)).any():
            return x, free
        x[negative], free = 0, free & ~negative


def numpy_replicate(y):
    """For each model: the estimates, their errors, and the test's p-value."""
    y = y - y.mean(axis=1, keepdims=True)
    psi = y[S]
    psi *= y[T]
    mean = psi.mean(axis=1)
    psi -= mean[:, None]
    values, omega = mean * PEOPLE / (PEOPLE - 1), psi @ psi.T / PEOPLE**2
    lengths, found = np.einsum("mn,mn->n", psi, psi), {}
    for label, names in FITS.items():
        x, free = numpy_fit(values, len(names))
        fitted = model(x)
        slopes = (
            np.column_stack([model(x + step) - fitted for step in 1e-7 * np.eye(len(x))]) / 1e-7
        )
        bread, errors = np.linalg.pinv(slopes[:, free]), np.full(len(x), np.nan)
        errors[free] = np.sqrt(np.diag(bread @ omega @ bread.T))
        basis = np.linalg.qr(slopes).Q
        off = np.eye(len(values)) - basis @ basis.T
        left, spread, along = off @ (values - fitted), off @ omega @ off, basis.T @ psi
        own = (lengths - np.einsum("kn,kn->n", along, along)) / PEOPLE**2
        trace, square = np.trace(spread), np.vdot(spread, spread) - own @ own
        gain = PEOPLE**3 / ((PEOPLE - 1) ** 2 * (PEOPLE - 2))
        found[label] = x, errors, chdtrc(trace**2 / square, left @ left * trace / square / gain)
    return found


def jaxcov_study(replicates, **options):
    import jaxcov

    design = {"people": PEOPLE, "periods": PERIODS, "replicates": replicates}
    return jaxcov.montecarlo("sty", TRUTH, **design, fit=[*FITS], **AS_PAPERS, **options)


def by_replicate(study, label):
    """As `numpy_replicate` gives them, with a row for each."""
    draws = study.draws.query("fit == @label").pivot(index="replicate", columns="parameter")
    parts = (draws[column][FITS[label]].to_numpy() for column in ("estimate", "std_error"))
    return *parts, study.pvalues.query("fit == @label")["p_value"].to_numpy()


def same_replicates(study, count=10):
    """The baseline, on the study's own panels."""
    import jaxcov

    design = {"people": PEOPLE, "periods": PERIODS}
    panels = (jaxcov.simulate("sty", TRUTH, **design, replicate=b) for b in range(count))
    tables = (panel.to_frame().pivot(index="time", columns="id", values="y") for panel in panels)
    theirs = [numpy_replicate(table.to_numpy()) for table in tables]
    return all(
        np.allclose(ours[:count], [each[label][part] for each in theirs], 1e-3, 1e-6, True)
        for label in FITS
        for part, ours in enumerate(by_replicate(study, label))
    )


def same_distribution(study, theirs):
    """Estimates and p-values by Kolmogorov and Smirnov's test, and errors by their mean."""
    from scipy.stats import ks_2samp

    checks = []
    for label in FITS:
        x, errors, p_values = by_replicate(study, label)
        their_x, their_errors, their_p = map(
            np.array, zip(*(r[label] for r in theirs), strict=True)
        )
        checks += [*(ks_2samp(x, their_x).pvalue > 1e-3), ks_2samp(p_values, their_p).pvalue > 1e-3]
        checks.append(np.allclose(np.nanmean(errors, 0), np.nanmean(their_errors, 0), 0.05, 0))
    return all(checks)


def rows(replicates=1000):
    if sys.platform == "linux":  # before JAX starts, so that its threads inherit it
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    random, measured = np.random.default_rng(0), []
    for shortcut, targets in ((False, (1.5, 3)), (True, (8, 15))):
        first, _ = timed(lambda way=shortcut: jaxcov_study(2, shortcut=way))
        again, _ = timed(lambda way=shortcut: jaxcov_study(2, shortcut=way))
        ours, study = timed(lambda way=shortcut: jaxcov_study(replicates, shortcut=way))
        with threadpool_limits(1):
            slow, theirs = timed(lambda: [numpy_replicate(numpy_panel(random)) for _ in range(300)])
        agrees = study.failures.empty and same_distribution(study, theirs)
        agrees = agrees and (shortcut or same_replicates(study))
        title = "the same, with `shortcut=True`" if shortcut else "study, a replicate"
        note = f"two fits, errors and tests; {replicates:,} replicates on one core"
        times = (slow / len(theirs), ours / replicates)
        measured.append(Row(title, *times, bool(agrees), *targets, first - again, note))
    return measured


if __name__ == "__main__":
    main(rows)
