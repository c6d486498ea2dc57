"""A first look at a problem, at a generic point: its rank, and a sketch of its Jacobian.

With tens of thousands of moments, `J'J` costs dozens of gradients. The solver needs it only to
choose a direction, and a few thousand moments, chosen by leverage, choose nearly the same one. The
objective and its gradient stay exact, and so does the minimum. Standard errors use every moment.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jaxcov.distance.exact import Sketch
from jaxcov.distance.jacobian import Jacobian
from jaxcov.distance.prediction import WeightRoot
from jaxcov.errors import JaxcovError
from jaxcov.inference.identification import Identification, analyse, triangular_factor

# A sketch has this many moments for each parameter,
_MOMENTS_PER_PARAMETER = 40
# and this many at least.
_FEWEST_MOMENTS = 1000
# A condition number far enough from the rank's tolerance that what holds for some holds for all.
CLEARLY_FULL_RANK = 1e5
# A sampled moment with more leverage than this suggests that others like it were missed.
_MOST_LEVERAGE = 0.5
# Each round passes on to the other moments what probability those at 1 cannot take.
_CAPPING_ROUNDS = 5

_Square = Float[np.ndarray, "k k"]


def first_look(
    jacobian: Jacobian, root: WeightRoot, lag: Int[np.ndarray, " moments"]
) -> tuple[Identification, Sketch | None]:
    """Find what the moments can identify, and a sketch, unless it would save little."""
    size = max(_FEWEST_MOMENTS, _MOMENTS_PER_PARAMETER * jacobian.n_coordinates)
    n_moments = len(root)
    wants_sketch = root.ndim == 1 and n_moments >= 3 * size and not jacobian.is_structured
    if wants_sketch and n_moments > jacobian.block_size >= 2 * size:
        settled = _look_at_one_block(jacobian, root, lag, size)
        if settled is not None:
            return settled
    found = _geometry(jacobian.gram(root), lambda basis: jacobian.gram(root, basis))
    if not wants_sketch or found.rank == 0:
        return found, None
    by_block = jacobian.map(lambda block: _leverage(block.whitened(root), found))
    return found, _sample(np.concatenate(by_block), size)


def _look_at_one_block(
    jacobian: Jacobian,
    root: Float[np.ndarray, " moments"],
    lag: Int[np.ndarray, " moments"],
    size: int,
) -> tuple[Identification, Sketch] | None:
    """Try a pilot sample that favours short lags. If it has full rank, then so have all moments."""
    pilot = _sample(1 / (1.0 + lag - lag.min()), jacobian.block_size)
    _, rows = jacobian.at(pilot.moments)
    weighted = rows * (root[pilot.moments] * pilot.root)[:, None]
    found = _geometry(
        weighted.T @ weighted, lambda basis: (weighted @ basis).T @ (weighted @ basis)
    )
    leverage = _leverage(weighted, found)
    stands_for_others = pilot.root > 1
    is_typical = leverage[stands_for_others].max(initial=0) < _MOST_LEVERAGE
    has_full_rank = len(found.flat) == 0 and found.condition < CLEARLY_FULL_RANK
    if not (is_typical and has_full_rank):
        return None
    chosen = _sample(leverage, size)
    return found, Sketch(pilot.moments[chosen.moments], pilot.root[chosen.moments] * chosen.root)


def _geometry(gram: _Square, gram_in: Callable[[_Square], _Square]) -> Identification:
    """Find the rank of `J'J`, with no constraints. `gram_in` gives `J'J` in another basis."""
    if not np.isfinite(gram).all():
        raise JaxcovError(
            "The model's covariance or its derivative is not finite near the starting values. "
            "Check the starts and bounds of your own components, and any fixed values."
        )
    no_constraints = np.zeros((0, len(gram)))
    return analyse(triangular_factor(gram, gram_in), no_constraints)


def _leverage(
    jacobian: Float[np.ndarray, "moments k"], geometry: Identification
) -> Float[np.ndarray, " moments"]:
    """Compute the diagonal of `J (J'J)^-1 J'` for these rows of the weighted Jacobian."""
    basis = geometry.inverse_root.T @ jacobian.T
    return np.einsum("pm,pm->m", basis, basis)


def _sample(importance: Float[np.ndarray, " moments"], size: int) -> Sketch:
    """Draw `size` moments by their importance, and weight each by its inverse probability."""
    # Importance moves with the parameters, so every moment keeps some probability.
    probability = importance + importance.mean() / 2
    for _ in range(_CAPPING_ROUNDS):
        probability = np.minimum(probability * size / probability.sum(), 1)
    probability *= size / probability.sum()
    # One from each equal run of probability spreads the sample more evenly than independent draws.
    marks = np.arange(size) + np.random.default_rng(0).random(size)
    chosen = np.searchsorted(np.cumsum(probability), marks).clip(max=len(probability) - 1)
    return Sketch(chosen.astype(np.int32), probability[chosen] ** -0.5)
