"""Newey's test that the moments differ from the model's by sampling error alone."""

import numpy as np

from jaxcov.inference.estimate import Estimate
from jaxcov.inference.findings import HypothesisTest, chi_squared_test
from jaxcov.inference.weights import inverse_root

NAME = "Over-identification"
PEOPLE_PER_MOMENT = 10
# In multiplications. A fit leaves out a test that would cost more than the rest of it.
_AFFORDABLE = 2e10


def newey_test(estimate: Estimate, *, at_any_cost: bool) -> HypothesisTest:
    """Valid under any weights. A parameter on its bound counts as fixed there."""
    moments, directions = estimate.problem.moments, estimate.geometry.inverse_root
    size, units = len(moments), moments._n_units
    df = size - directions.shape[1]
    if df == 0:
        return HypothesisTest(NAME, note="There are as many parameters as moments.")
    if not moments._knows_variance:
        return HypothesisTest(NAME, note="It needs the covariance of the moments, Omega.")
    if units and units < PEOPLE_PER_MOMENT * size:
        note = f"With under {PEOPLE_PER_MOMENT} people per moment it rejects true models"
        return HypothesisTest(NAME, note=f"{note}; use result.overidentification(bootstrap=999).")
    if (
        not at_any_cost
        and size**2 * (size + (units if moments._sample and units else 0)) > _AFFORDABLE
    ):
        return HypothesisTest(
            NAME, note="It is slow at this size; call result.overidentification()."
        )
    root = inverse_root(moments.omega())
    if root is None:
        return HypothesisTest(NAME, note="The covariance of the moments is singular.")
    slopes = root @ estimate.jacobian() @ directions
    return chi_squared_test(NAME, unexplained(slopes, root @ estimate.residuals), df)


def unexplained(slopes: np.ndarray, residuals: np.ndarray) -> float:
    """The statistic, if both are whitened by Omega: what a regression on the slopes leaves."""
    basis = np.linalg.qr(slopes).Q
    return float(np.sum((residuals - basis @ (basis.T @ residuals)) ** 2))
