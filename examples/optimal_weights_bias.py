"""Optimal weights bias variances downward, in the manner of Altonji and Segal (1996).

    python examples/optimal_weights_bias.py [--small]

Ten periods of white noise give ten estimates of one variance. A period whose variance comes out
high also seems imprecise, so estimated weights count it for less. Equal weights have no bias, nor
have weights from other people. The bootstrap takes some of the bias off.
"""

import sys

import jax.numpy as jnp

import jaxcov

NOISE = (jaxcov.models.Transitory(), {"var_transitory": 1})
DESIGN = {"periods": 10, "moments": {"max_lag": 0}}
AS_THE_PAPER = {"se": "sandwich", "intervals": "wald"}  # the default intervals allow for the bias


def weighted_by_others(own, others):
    """Average the periods' variances in one half, with optimal weights from the other half."""
    omega = jnp.cov((others - others.mean(axis=0)) ** 2, rowvar=False)
    weights = jnp.linalg.solve(omega, jnp.ones(len(omega)))
    return weights @ own.var(axis=0, ddof=1) / weights.sum()


def split_sample(y):
    first, second = jnp.split(y, 2)
    both_ways = weighted_by_others(first, second) + weighted_by_others(second, first)
    return {"var_transitory": both_ways / 2}


def main(small):
    study = jaxcov.montecarlo(
        *NOISE,
        **DESIGN,
        **AS_THE_PAPER,
        replicates=200 if small else 2000,
        people=50 if small else [50, 500],
        shocks="t(5)" if small else ["uniform", "normal", "t(5)", "exponential", "lognormal"],
        estimators={"equal": {}, "optimal": {"weights": "optimal"}, "split": split_sample},
    )
    print("Bias", study.side_by_side("bias").round(3), sep="\n")
    print("\nRMSE", study.side_by_side("rmse").round(3), sep="\n")
    print("\nCoverage of 95% intervals", study.side_by_side("coverage").round(2), sep="\n")

    corrected = jaxcov.montecarlo(
        *NOISE,
        **DESIGN,
        replicates=20 if small else 400,
        people=50,
        shocks="t(5)" if small else ["normal", "t(5)"],
        weights="optimal",
        se=None,
        estimators={"optimal": {}, "corrected": {"bias_corrected": {"replicates": 100}}},
    )
    print("\nBias, after the correction", corrected.side_by_side("bias").round(3), sep="\n")
    print("\nRMSE, with it", corrected.side_by_side("rmse").round(3), sep="\n")


if __name__ == "__main__":
    main(small="--small" in sys.argv)
