"""The test of the linear model: that the shock's distribution does not depend on the state."""

import re

import numpy as np
from jaxtyping import Float

from jaxcov.inference.findings import HypothesisTest, chi_squared_test
from jaxcov.likelihood.nonlinear.likelihood import Square
from jaxcov.models.bound import BoundModel

NAME = "Test of linear persistence"
# The terms in the state, but for the drift's linear ones, which make up an autoregression.
_NONLINEAR = re.compile(r"(.+\.)?((up|down)\d\[eta.*\]|drift\[eta\^\d\])")


def linearity_test(
    bound: BoundModel, x: Float[np.ndarray, " k"], covariance: Square
) -> HypothesisTest | None:
    """Test that the non-linear terms are 0: equation (N8). It is None if none is free.

    The `covariance` allows for the penalty. The sandwich alone is too small for the terms that the
    data says little about, and a test on it rejects far too often.
    """
    is_nonlinear = [
        bool(_NONLINEAR.fullmatch(slot.name)) and np.isfinite(slot.penalty) for slot in bound.free
    ]
    tested = np.flatnonzero(is_nonlinear & (np.diag(covariance) > 0))
    if len(tested) == 0:
        return None
    statistic = x[tested] @ np.linalg.solve(covariance[np.ix_(tested, tested)], x[tested])
    return chi_squared_test(NAME, statistic, len(tested))
