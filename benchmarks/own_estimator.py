"""A study of a user's own estimator on one core: the time for a replicate, set-up included.

3,000 people follow `sty` for 12 periods, with and without attrition that depends on earnings. The
estimator finds `rho` from covariances two to four periods apart. The same function runs in JAX and
in NumPy, where a loop over replicates draws each panel.
"""

from functools import partial

import numpy as np
from harness import Row, main, timed
from scipy.special import expit, logit
from study_baseline import PEOPLE, PERIODS, TRUTH, draw_panel
from threadpoolctl import threadpool_limits

CHANCE = 0.05  # of leaving, at average earnings
SLOPE = -1.5


def rho_from_covariances(y, xp):
    """Differences of covariances by lag are free of the fixed effect, and fall at the rate rho."""
    seen = 1.0 * ~xp.isnan(y)
    y = xp.where(seen > 0, y, 0)
    n = seen.T @ seen
    means = y.T @ seen / n
    covariances = (y.T @ y / n - means * means.T)[: PERIODS - 3]
    first, second, third = (xp.trace(covariances, offset=lag) for lag in (1, 2, 3))
    return {"rho": (second - third) / (first - second)}


def with_attrition(y, random):
    leaves = random.random((PERIODS - 1, PEOPLE)) < expit(logit(CHANCE) + SLOPE * y[:-1])
    y[1:][np.logical_or.accumulate(leaves)] = np.nan
    return y


def numpy_study(replicates, selective):
    random = np.random.default_rng(0)
    estimates = []
    with threadpool_limits(1):
        for _ in range(replicates):
            y = with_attrition(draw_panel(random), random) if selective else draw_panel(random)
            estimates.append(rho_from_covariances(y.T, np)["rho"])
    return estimates


def jaxcov_study(replicates, observe):
    import jax.numpy as jnp

    import jaxcov

    design = {"people": PEOPLE, "periods": PERIODS, "observe": observe}
    estimators = {"own": partial(rho_from_covariances, xp=jnp)}
    return jaxcov.montecarlo("sty", TRUTH, **design, replicates=replicates, estimators=estimators)


def agrees(ours, theirs, observe):
    """NumPy gives the same on the study's own panels, and the same distribution on its own."""
    from scipy.stats import ks_2samp

    import jaxcov

    panel = jaxcov.simulate("sty", TRUTH, people=PEOPLE, periods=PERIODS, observe=observe)
    y = panel.to_frame().pivot(index="id", columns="time", values="y").to_numpy()
    is_same = np.isclose(ours[0], rho_from_covariances(y, np)["rho"], rtol=1e-8)
    return bool(is_same and ks_2samp(ours, theirs).pvalue > 1e-3)


def rows(replicates=2000):
    cases = {
        "study of a user's estimator, a replicate": None,
        "the same, under selective attrition": f"attrition({CHANCE}, {SLOPE})",
    }
    measured = []
    for title, observe in cases.items():
        first, _ = timed(partial(jaxcov_study, 2, observe))
        again, _ = timed(partial(jaxcov_study, 2, observe))
        ours, study = timed(partial(jaxcov_study, replicates, observe))
        slow, theirs = timed(partial(numpy_study, replicates, observe is not None))
        is_same = agrees(study.draws["estimate"].to_numpy(), theirs, observe)
        times = (slow / replicates, ours / replicates)
        note = f"against a NumPy loop; {replicates:,} replicates"
        measured.append(Row(title, *times, is_same, compiling=first - again, note=note))
    return measured


if __name__ == "__main__":
    main(rows)
