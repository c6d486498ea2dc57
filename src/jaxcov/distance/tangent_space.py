"""The sampling variance of score tests near the estimate of a large sample, with no further pass.

A test's step is `b'm`, where `m` is the moments, and the estimate's own error is `B m`. Within a
few standard errors of the estimate, a regression of `b'm` on `B m` leaves a residual whose variance
is of second order. So the covariance of `B m` with the moments gives the variance of every step.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.distance.robust_variance import Spread


class TangentSpace(NamedTuple):
    """The sampling error of `k` combinations `B m` that span the directions the model can move."""

    with_moments: Float[np.ndarray, "k moments"]  # B Omega
    with_itself: Float[np.ndarray, "k k"]  # B Omega B'
    robust: Spread  # the same with all the corrections, at one point

    def spread(self, rows: Float[np.ndarray, "trials rows moments"]) -> Spread:
        """Estimate the sampling error of `rows @ moments`, by that of its regression on `B m`."""
        shape = rows.shape[:2]
        covariances = self.with_moments @ rows.reshape(-1, rows.shape[-1]).T
        coefficients = np.linalg.solve(self.with_itself, covariances).T.reshape(*shape, -1)
        cov = coefficients @ self.robust.cov[0] @ coefficients.mT
        return Spread(cov, df=np.full(shape, self.robust.df.min()), bias=np.zeros(shape))
