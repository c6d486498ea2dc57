"""The minimum of a distance that is only simulated, and so is rough at small scales.

Jumps, draws from a mixture, shares and quantiles move in steps, and automatic derivatives through
them are wrong. So slopes come from wide central differences on the same random numbers.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxcov.models.bound import BoundModel
from jaxcov.solve.marquardt import Evaluation
from jaxcov.solve.queue import LeastSquares, Queue, Settings, solve

Gaps = Callable[[Float[np.ndarray, "points coordinates"]], Float[np.ndarray, "points targets"]]
# In the units of `Scales`: each side of a difference, and the limits on one step.
_WIDTH = 0.05
_REACHES = np.array([2, 0.7, 0.3, 0.12, 0.05, 0.015, 0.004])
# What the widest range to search counts as, in those units.
_RANGE = 5.0


@dataclass(frozen=True, eq=False)
class Scales:
    """The search moves in `u`: logs of what is positive and of open size, and else plain units."""

    logged: Bool[np.ndarray, " coordinates"]
    unit: np.ndarray
    low: np.ndarray  # the box of the global search, in x
    high: np.ndarray
    lower: np.ndarray  # the bounds, in x
    upper: np.ndarray

    @classmethod
    def of(cls, bound: BoundModel, variance: float) -> Scales:
        ranges = {"variance": (0.01, 1), "coefficient": (-0.05, 0.05), "loading": (0.6, 1.6)}
        boxes = [ranges.get(s.kind, (min(s.starts), max(s.starts))) for s in bound.free]
        boxes = [
            (a, b) if a < b else (a - max(abs(a), 0.5) / 2, a + max(abs(a), 0.5) / 2)
            for a, b in boxes
        ]
        low, high = np.clip(np.transpose(boxes) * bound.scales(variance), bound.lower, bound.upper)
        thin = high - low <= 0  # the bounds lie outside the usual range
        low = np.where(thin, np.maximum(bound.lower, low - bound.scales(variance)), low)
        high = np.where(thin, np.minimum(bound.upper, high + bound.scales(variance)), high)
        logged = (bound.lower >= 0) & (low > 0) & (high > 10 * low)
        lower = np.where(logged, np.maximum(bound.lower, 1e-3 * low), bound.lower)
        return cls(
            logged,
            np.where(logged | (high == low), 1, (high - low) / _RANGE),
            low,
            high,
            lower,
            bound.upper,
        )

    def to_u(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.logged, np.log(np.where(self.logged, x, 1)), x / self.unit)

    def to_x(self, u: np.ndarray) -> np.ndarray:
        x = np.where(self.logged, np.exp(np.where(self.logged, u, 0)), u * self.unit)
        return np.clip(x, self.lower, self.upper)

    def slope(self, x: np.ndarray) -> np.ndarray:
        """Of x by u."""
        return np.where(self.logged, x, self.unit)

    def scattered(self, count: int) -> np.ndarray:
        from scipy.stats import qmc

        shares = qmc.Sobol(len(self.unit), seed=0).random_base2(int(np.ceil(np.log2(count))))
        return self.to_x(self.to_u(self.low) * (1 - shares) + self.to_u(self.high) * shares)


def _for_each(gaps: Gaps, points: np.ndarray) -> Float[np.ndarray, "starts points targets"]:
    """In one batch, which keeps every core busy and shares the draws."""
    return gaps(np.vstack(points)).reshape(*points.shape[:2], -1)  # type: ignore[call-overload]


def linearized(
    gaps: Gaps, scales: Scales, x: Float[np.ndarray, "starts coordinates"], width: float = _WIDTH
) -> tuple[Float[np.ndarray, "starts targets"], Float[np.ndarray, "starts targets coordinates"]]:
    """The gaps and their slopes by `u`. Beside a bound or an impossible value, one side serves."""
    u, steps = scales.to_u(x)[:, None], width * np.eye(x.shape[1])
    points = scales.to_x(np.hstack([u, u + steps, u - steps]))
    found = _for_each(gaps, points)
    possible = np.isfinite(found).all(axis=2, keepdims=True)
    moves = (scales.to_u(points) - u).sum(axis=2, keepdims=True) * possible
    (up, down), (ahead, behind) = (
        np.split(a[:, 1:], 2, axis=1) for a in (np.where(possible, found, found[:, :1]), moves)
    )
    return found[:, 0], ((up - down) / np.where(ahead > behind, ahead - behind, 1)).mT


class _Linear(LeastSquares):
    def evaluate(self, x: Array, data: tuple[Array, Array]) -> Evaluation:
        (at, slopes), gaps = data, data[0] + data[1] @ x
        return Evaluation(gaps @ gaps, gaps @ slopes, slopes.T @ slopes, at @ at)

    def evaluate_gradient(self, x: Array, data: tuple[Array, Array]) -> Evaluation:
        return self.evaluate(x, data)._replace(hessian=jnp.zeros((len(x), len(x))))


def _steps(
    gaps: np.ndarray, slopes: np.ndarray, below: np.ndarray, above: np.ndarray
) -> np.ndarray:
    """Gauss-Newton's within the bounds, for each of several penalties on its length."""
    count, size = len(_REACHES), slopes.shape[1]
    # The damping that would keep a step along the gradient within each reach, but for the first.
    pull = np.linalg.norm(gaps @ slopes) / _REACHES * np.geomspace(1e-6, 1, count)
    damped = np.concatenate(
        [np.tile(slopes, (count, 1, 1)), pull[:, None, None] ** 0.5 * np.eye(size)], axis=1
    )
    data = (np.tile(np.pad(gaps, (0, size)), (count, 1)), damped)
    limits = (
        np.maximum(below, -(_REACHES[:, None] ** 0.5)),
        np.minimum(above, _REACHES[:, None] ** 0.5),
    )
    queue = Queue(data, np.zeros((count, size)), *limits, np.array(count))  # type: ignore[arg-type]
    settings = Settings(
        np.zeros((0, size)), np.zeros(0), np.array(100), np.full((size, size), np.nan), 0
    )
    return np.asarray(solve(_Linear(), queue, settings, 1, False).x)


class Descent(NamedTuple):
    x: np.ndarray
    objective: float
    iterations: int
    settled: bool


def descend(
    gaps: Gaps, scales: Scales, starts: np.ndarray, most: int, negligible: Callable[[float], float]
) -> Descent:
    """From all starts in step, until none falls by more than a `negligible` amount. The best."""
    found = [Descent(x, np.inf, 0, False) for x in starts]
    going, limits = [*range(len(found))], scales.to_u(np.array([scales.lower, scales.upper]))
    for iteration in range(1, most + 1):
        here, slopes = linearized(gaps, scales, np.array([found[i].x for i in going]))
        if not (finite := np.isfinite(here).all(axis=1)).any():
            break
        going, here, slopes = list(compress(going, finite)), here[finite], slopes[finite]
        places = zip(here, slopes, (scales.to_u(found[i].x) for i in going), strict=True)
        trials = scales.to_x(np.array([u + _steps(r, j, *limits - u) for r, j, u in places]))
        tried = np.nan_to_num((_for_each(gaps, trials) ** 2).sum(axis=2), nan=np.inf)
        for i, before, after, points in zip(going, (here**2).sum(1), tried, trials, strict=True):
            objective = float(min(before, after.min()))
            x = points[after.argmin()] if objective < before else found[i].x
            settled = bool(before - objective <= negligible(objective))
            found[i] = Descent(x, objective, iteration, settled)
        if not (going := [i for i in going if not found[i].settled]):
            break
    return min(found, key=lambda each: each.objective)
