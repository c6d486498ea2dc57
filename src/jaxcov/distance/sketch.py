"""A first look at a problem, at a generic point: its rank, and a sketch of its Jacobian.

With tens of thousands of moments, `J'J` costs dozens of gradients. The solver needs it only to
choose a direction, and a few thousand moments, chosen by leverage, choose nearly the same one. The
objective and its gradient stay exact, and so does the minimum. Standard errors use every moment.
"""

from collections.abc import Callable

import numpy as np

from jaxcov.distance.exact import Sketch
from jaxcov.distance.jacobian import Jacobian
from jaxcov.errors import JaxcovError
from jaxcov.inference.identification import Identification, analyse, triangular_factor

_MOMENTS_PER_PARAMETER = 40
# Far enough from the rank's tolerance that what holds for a sample holds for all.
CLEARLY_FULL_RANK = 1e5
# A sampled moment with more leverage than this suggests that others like it were missed.
_MOST_LEVERAGE = 0.5


def first_look(
    jacobian: Jacobian, root: np.ndarray, lag: np.ndarray
) -> tuple[Identification, Sketch | None]:
    """What the moments can identify, and a sketch, unless it would save little."""
    size = max(1000, _MOMENTS_PER_PARAMETER * jacobian.n_coordinates)
    wanted = root.ndim == 1 and len(root) >= 3 * size and not jacobian.is_structured
    if wanted and len(root) > jacobian.block_size >= 2 * size:
        # If some of the moments have full rank then all have, so one block may settle it.
        pilot = _sample(1 / (1.0 + lag - lag.min()), jacobian.block_size)
        slopes = jacobian.at(pilot.moments)[1] * (root[pilot.moments] * pilot.root)[:, None]
        found = _geometry(slopes.T @ slopes, lambda basis: (slopes @ basis).T @ (slopes @ basis))
        leverage = _leverage(slopes, found)
        typical = leverage[pilot.root > 1].max(initial=0) < _MOST_LEVERAGE
        if typical and not len(found.flat) and found.condition < CLEARLY_FULL_RANK:
            some = _sample(leverage, size)
            return found, Sketch(pilot.moments[some.moments], pilot.root[some.moments] * some.root)
    found = _geometry(jacobian.gram(root), lambda basis: jacobian.gram(root, basis))
    if not wanted or found.rank == 0:
        return found, None
    leverage = np.concatenate(jacobian.map(lambda block: _leverage(block.whitened(root), found)))
    return found, _sample(leverage, size)


def _geometry(gram: np.ndarray, gram_in: Callable[[np.ndarray], np.ndarray]) -> Identification:
    if not np.isfinite(gram).all():
        raise JaxcovError(
            "The model's covariance or its derivative is not finite near the starting values. "
            "Check the starts and bounds of your own components, and any fixed values."
        )
    return analyse(triangular_factor(gram, gram_in), np.zeros((0, len(gram))))


def _leverage(slopes: np.ndarray, geometry: Identification) -> np.ndarray:
    basis = geometry.inverse_root.T @ slopes.T
    return np.einsum("pm,pm->m", basis, basis)


def _sample(importance: np.ndarray, size: int) -> Sketch:
    # Importance moves with the parameters, so every moment keeps some chance.
    chance = importance + importance.mean() / 2
    for _ in range(5):
        chance = np.minimum(chance * size / chance.sum(), 1)
    chance *= size / chance.sum()
    # One from each equal run of chance spreads the sample more evenly than independent draws.
    marks = np.arange(size) + np.random.default_rng(0).random(size)
    chosen = np.searchsorted(np.cumsum(chance), marks).clip(max=len(chance) - 1)
    return Sketch(chosen.astype(np.int32), chance[chosen] ** -0.5)
