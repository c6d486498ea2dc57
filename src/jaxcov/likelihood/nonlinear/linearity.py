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
    bound: BoundModel, x: Float[np.ndarray, " k"], with_penalty: Square, sampling: Square
) -> HypothesisTest | None:
    """Test that the non-linear terms `b` are 0: equation (N8). It is None if none is free.

    The statistic is `b' V^-1 b`, with `V` the covariance that allows for the penalty, so it rests
    on the terms that the data determines. Under the null the penalty causes no bias in them, and
    they have the `sampling` covariance `S`. The statistic is then a sum of chi-squares, weighted
    by the eigenvalues of `V^-1 S`, which is scaled to a chi-square after Satterthwaite (1946).
    """
    is_nonlinear = [
        bool(_NONLINEAR.fullmatch(slot.name)) and np.isfinite(slot.penalty) for slot in bound.free
    ]
    tested = np.flatnonzero(is_nonlinear & (np.diag(with_penalty) > 0))
    if len(tested) == 0:
        return None
    block = np.ix_(tested, tested)
    statistic = x[tested] @ np.linalg.solve(with_penalty[block], x[tested])
    weights = np.linalg.solve(with_penalty[block], sampling[block])
    scale = np.trace(weights @ weights) / np.trace(weights)
    return chi_squared_test(NAME, statistic / scale, float(np.trace(weights) / scale))
