"""What an estimator says of a hypothesis for its score tests, and the p-values that follow."""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxcov.inference.functions import Nulls
from jaxcov.models.bound import BoundModel
from jaxcov.models.cells import AnyArray

# The truth's moments lie further from the best ones than the limit on the gap this often.
_RARELY = 1e-3
_WEAK_DIRECTIONS = 4  # enough even for `guvenen` on the PSID, with its 63 parameters
LARGE_SAMPLE = 4999  # degrees of freedom, from which some work may be saved
_LARGEST_Z = 37.0  # whose p-value is the smallest that can be stored


class Scores(NamedTuple):
    """For each trial and each of the two tests: one step from the restricted fit."""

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
        """From the first test's steps, the second's, and the gap."""
        size = moves.shape[1] // 2
        first, second = slice(size), slice(size, -1)
        gap = moves[:, -1] / xp.sqrt(xp.where(cov[:, -1, -1] > 0, cov[:, -1, -1], xp.inf))
        fewest = [df[:, first].min(axis=1), xp.where(is_convex, df[:, second].min(axis=1), xp.nan)]
        return cls(
            xp.stack([moves[:, first], moves[:, second]], axis=1),
            xp.stack([cov[:, first, first], cov[:, second, second]], axis=1),
            xp.stack(fewest, axis=1),
            xp.maximum(gap, 0),
            xp.zeros((len(moves), 2, size)),
        )

    def less_bias(self) -> Scores:
        """The bias is known only roughly. So a test takes off any share of it that helps the null,
        up to one standard error."""
        bias = np.nan_to_num(self.bias)
        size = squared_lengths(bias, self.cov)
        with np.errstate(all="ignore"):
            share = _products(self.steps, bias, self.cov) / size
            share = np.nan_to_num(np.clip(share, 0, np.minimum(size**-0.5, 1)))
        return self._replace(steps=self.steps - share[..., None] * bias, bias=0 * bias)


class Trials(NamedTuple):
    x: Float[np.ndarray, "trials k"]  # the restricted fits
    # The tested functions there. A value that none can have gives way to the nearest that one can.
    values: Float[np.ndarray, "trials q"]
    scores: Scores


def t_statistics(scores: Scores, nulls: Nulls, bound: BoundModel) -> Float[np.ndarray, "trials 2"]:
    """Of one restriction. At a parameter's own bound, only a step that points inward counts."""
    steps, variances = scores.steps[..., 0], scores.cov[..., 0, 0]
    if nulls.functions is None:
        steps = np.where(nulls.values <= bound.lower[nulls.which], np.maximum(steps, 0), steps)
        steps = np.where(nulls.values >= bound.upper[nulls.which], np.minimum(steps, 0), steps)
    return steps / np.sqrt(np.maximum(variances, 1e-300))


def p_values_of_each(
    scores: Scores, nulls: Nulls, bound: BoundModel, most_df: float
) -> Float[np.ndarray, "trials 2"]:
    """NaN where a test has no answer."""
    scores = scores.less_bias()
    if scores.steps.shape[2] == 1:
        return 2 * scipy.special.stdtr(scores.df, -np.abs(t_statistics(scores, nulls, bound)))
    size = scores.steps.shape[2]
    return f_p_values(squared_lengths(scores.steps, scores.cov), size, scores.df, most_df)


def squared_lengths(steps: Float[np.ndarray, "*stack q"], cov: np.ndarray) -> np.ndarray:
    """`steps' cov^-1 steps`. A step of 0 with no variance has the length 0."""
    return _products(steps, steps, cov)


def _products(left: np.ndarray, right: np.ndarray, cov: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.maximum(np.diagonal(cov, axis1=-2, axis2=-1), 1e-300))
    correlation = np.nan_to_num(cov / scale[..., None] / scale[..., None, :])
    correlation += 1e-12 * np.eye(left.shape[-1])
    with np.errstate(over="ignore", invalid="ignore"):
        solved = np.linalg.solve(correlation, (right / scale)[..., None])[..., 0]
        return (left / scale * solved).sum(axis=-1)


def f_p_values(lengths: np.ndarray, size: int, df: np.ndarray, most_df: float) -> np.ndarray:
    """With few clusters, each further restriction costs a degree of freedom (Hotelling)."""
    left = most_df - size + 1
    return scipy.special.fdtrc(size, np.minimum(df, left), lengths / size * left / most_df)


def gap_df(n_parameters: int, n_restrictions: int = 1) -> int:
    """The gap is about a chi on these: the restrictions, and the weakly identified directions."""
    return min(n_parameters, n_restrictions + _WEAK_DIRECTIONS)


def gap_limit(df: int) -> float:
    """The score is small on a ridge or a plateau too, however badly the model fits there."""
    return float(scipy.special.chdtri(df, _RARELY) ** 0.5)


def either_accepts(each: Float[np.ndarray, "trials 2"]) -> Float[np.ndarray, " trials"]:
    return np.fmax(each[:, 0], each[:, 1])


def with_gap(p_values: np.ndarray, gap: AnyArray, df: int) -> np.ndarray:
    of_gap = scipy.special.chdtrc(df, np.square(gap))
    return np.where(of_gap < _RARELY, np.fmin(p_values, of_gap), p_values)


def p_values(scores: Scores, nulls: Nulls, bound: BoundModel, most_df: float) -> np.ndarray:
    larger = either_accepts(p_values_of_each(scores, nulls, bound, most_df))
    return with_gap(larger, scores.gap, gap_df(len(bound.free), nulls.which.shape[1]))


def normal_equivalent(p_values: np.ndarray) -> np.ndarray:
    """The size of a normal statistic with this two-sided p-value. NaN counts as a rejection."""
    return np.fmin(-scipy.special.ndtri(p_values / 2), _LARGEST_Z)
