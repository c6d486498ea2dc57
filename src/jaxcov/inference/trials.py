"""What an estimator says of a hypothesis for its score tests, and the p-values that follow.

There are two tests, which `newton_steps` describes. A value is rejected only if both reject it, or
if its restricted fit is far worse than the best. `q` counts the restrictions.
"""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxcov.inference.functions import Nulls
from jaxcov.models.bound import BoundModel
from jaxcov.runtime.arrays import AnyArray

# The truth's moments lie further from the best ones than the limit on the gap this often.
_RARELY = 1e-3
_WEAK_DIRECTIONS = 4  # enough even for `guvenen` on the PSID, with its 63 parameters
LARGE_SAMPLE = 4999  # degrees of freedom, from which some work may be saved
_LARGEST_Z = 37.0  # whose p-value is the smallest that can be stored
_RIDGE = 1e-12  # added to a correlation matrix, so that a singular one can be solved


class Scores(NamedTuple):
    """Each test's one step from each trial's restricted fit, with its sampling distribution."""

    steps: Float[AnyArray, "trials 2 q"]  # in the tested functions
    cov: Float[AnyArray, "trials 2 q q"]
    df: Float[AnyArray, "trials 2"]  # NaN where a test has no answer
    # How far the restricted fit is from the best one, in standard errors of that gap.
    gap: Float[AnyArray, " trials"]
    bias: Float[AnyArray, "trials 2 q"]  # that the steps may have

    @classmethod
    def of(
        cls,
        moves: Float[AnyArray, "trials 2q+1"],
        cov: Float[AnyArray, "trials 2q+1 2q+1"],
        df: Float[AnyArray, "trials 2q+1"],
        is_convex: Bool[AnyArray, " trials"],
        xp: ModuleType,
    ) -> Scores:
        """Unpack columns that hold the first test's steps, the second's, and then the gap."""
        size = moves.shape[1] // 2
        first = slice(size)
        second = slice(size, -1)
        gap_variance = cov[:, -1, -1]
        gap = moves[:, -1] / xp.sqrt(xp.where(gap_variance > 0, gap_variance, xp.inf))
        first_df = df[:, first].min(axis=1)
        second_df = xp.where(is_convex, df[:, second].min(axis=1), xp.nan)
        return cls(
            steps=xp.stack([moves[:, first], moves[:, second]], axis=1),
            cov=xp.stack([cov[:, first, first], cov[:, second, second]], axis=1),
            df=xp.stack([first_df, second_df], axis=1),
            gap=xp.maximum(gap, 0),
            bias=xp.zeros((len(moves), 2, size)),
        )

    def less_bias(self) -> Scores:
        """Take off the steps whatever share of the bias helps the null, up to one standard error.

        The bias is known only roughly, so the null has the benefit of the doubt.
        """
        bias = np.nan_to_num(self.bias)
        squared_bias = squared_lengths(bias, self.cov)
        with np.errstate(all="ignore"):
            best_share = _products(self.steps, bias, self.cov) / squared_bias
            largest_share = np.minimum(squared_bias**-0.5, 1)
            share = np.nan_to_num(np.clip(best_share, 0, largest_share))
        return self._replace(steps=self.steps - share[..., None] * bias, bias=0 * bias)


class Trials(NamedTuple):
    """The fits under a stack of hypotheses, and the score tests' steps from them."""

    x: Float[np.ndarray, "trials k"]  # the restricted fits
    # The tested functions there. A value that none can have gives way to the nearest that one can.
    values: Float[np.ndarray, "trials q"]
    scores: Scores


def t_statistics(scores: Scores, nulls: Nulls, bound: BoundModel) -> Float[np.ndarray, "trials 2"]:
    """Divide the steps in one restriction by their standard errors.

    At a parameter's own bound, only a step that points inward counts.
    """
    steps = scores.steps[..., 0]
    variances = scores.cov[..., 0, 0]
    if nulls.functions is None:
        on_lower = nulls.values <= bound.lower[nulls.which]
        on_upper = nulls.values >= bound.upper[nulls.which]
        steps = np.where(on_lower, np.maximum(steps, 0), steps)
        steps = np.where(on_upper, np.minimum(steps, 0), steps)
    return steps / np.sqrt(np.maximum(variances, 1e-300))


def p_values_of_each(
    scores: Scores, nulls: Nulls, bound: BoundModel, most_df: float
) -> Float[np.ndarray, "trials 2"]:
    """Give both tests' p-values, with NaN where a test has no answer."""
    scores = scores.less_bias()
    size = scores.steps.shape[2]
    if size == 1:
        t = t_statistics(scores, nulls, bound)
        return 2 * scipy.special.stdtr(scores.df, -np.abs(t))
    return f_p_values(squared_lengths(scores.steps, scores.cov), size, scores.df, most_df)


def squared_lengths(
    steps: Float[np.ndarray, "*stack q"], cov: Float[np.ndarray, "*stack q q"]
) -> Float[np.ndarray, "*stack"]:
    """Give `steps' cov^-1 steps`. A step of 0 with no variance has the length 0."""
    return _products(steps, steps, cov)


def _products(
    left: Float[np.ndarray, "*stack q"],
    right: Float[np.ndarray, "*stack q"],
    cov: Float[np.ndarray, "*stack q q"],
) -> Float[np.ndarray, "*stack"]:
    """Give `left' cov^-1 right`, by way of the correlation matrix."""
    variances = np.diagonal(cov, axis1=-2, axis2=-1)
    scale = np.sqrt(np.maximum(variances, 1e-300))
    correlation = np.nan_to_num(cov / scale[..., None] / scale[..., None, :])
    correlation += _RIDGE * np.eye(left.shape[-1])
    with np.errstate(over="ignore", invalid="ignore"):
        solved = np.linalg.solve(correlation, (right / scale)[..., None])[..., 0]
        return (left / scale * solved).sum(axis=-1)


def f_p_values(
    lengths: Float[np.ndarray, "*stack"], size: int, df: Float[np.ndarray, "*stack"], most_df: float
) -> Float[np.ndarray, "*stack"]:
    """Give the p-values of squared lengths in `size` restrictions, by Hotelling's F test.

    With few clusters, each further restriction costs a degree of freedom.
    """
    df_left = most_df - size + 1
    statistics = lengths / size * df_left / most_df
    return scipy.special.fdtrc(size, np.minimum(df, df_left), statistics)


def gap_df(n_parameters: int, n_restrictions: int = 1) -> int:
    """Give the degrees of freedom of the squared gap, which is about chi-squared.

    They count the restrictions, and the weakly identified directions.
    """
    return min(n_parameters, n_restrictions + _WEAK_DIRECTIONS)


def gap_limit(df: int) -> float:
    """Give the gap beyond which a value is rejected, whatever its score.

    The score is small on a ridge or a plateau too, however badly the model fits there.
    """
    return float(scipy.special.chdtri(df, _RARELY) ** 0.5)


def either_accepts(each: Float[np.ndarray, "trials 2"]) -> Float[np.ndarray, " trials"]:
    """Give the larger of the two tests' p-values, or the only one."""
    return np.fmax(each[:, 0], each[:, 1])


def milder_test(each: Float[np.ndarray, " 2"]) -> int:
    """Say which of the two tests has the larger p-value, or the only one."""
    return int(np.nan_to_num(each, nan=-1).argmax())


def with_gap(
    p_values: Float[np.ndarray, "*trials"], gap: Float[AnyArray, "*trials"], df: int
) -> Float[np.ndarray, "*trials"]:
    """Lower the p-values to the gap's own, where the gap is beyond its limit."""
    of_gap = scipy.special.chdtrc(df, np.square(gap))
    return np.where(of_gap < _RARELY, np.fmin(p_values, of_gap), p_values)


def p_values(
    scores: Scores, nulls: Nulls, bound: BoundModel, most_df: float
) -> Float[np.ndarray, " trials"]:
    """Give each hypothesis its p-value, from the two tests and the gap together."""
    larger = either_accepts(p_values_of_each(scores, nulls, bound, most_df))
    df = gap_df(len(bound.free), nulls.which.shape[1])
    return with_gap(larger, scores.gap, df)


def normal_equivalent(p_values: Float[np.ndarray, " trials"]) -> Float[np.ndarray, " trials"]:
    """Give the size of a normal statistic with this two-sided p-value. NaN is a rejection."""
    return np.fmin(-scipy.special.ndtri(p_values / 2), _LARGEST_Z)
