"""The slopes behind the errors of simulated moments, less what is only the simulation's noise."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.special import fdtri

from jaxcov.smm.search import Gaps, Scales, linearized

# A first and a closer look: the streams of random numbers, the width of the differences, and how
# many times more than the least a slope must be.
_LOOKS = ((range(1, 3), 0.1, 2), (range(3, 11), 0.2, 1))
_OVER_NOISE = 1.5  # a slope counts if it is this many times its noise
_MOST_INDEPENDENT = 7  # targets share much of their noise, so a test counts no more than these


def settled_slopes(
    gaps_in: Callable[[int], Gaps], scales: Scales, x: np.ndarray
) -> Float[np.ndarray, "targets coordinates"]:
    """By `u`, and exactly flat where simulations do not agree on a slope."""
    for streams, width, margin in _LOOKS:
        each = np.array([linearized(gaps_in(k), scales, x[None], width)[1][0] for k in streams])
        slopes, noisy = _without_noise(each, margin)
        if not noisy:
            break
    return slopes


def _without_noise(
    each: Float[np.ndarray, "streams targets coordinates"], margin: float
) -> tuple[np.ndarray, bool]:
    """Their mean, and whether noise may have hidden a direction."""
    slopes, count = each.mean(axis=0), len(each)
    noise = np.vstack(each - slopes) / np.sqrt(count * (count - 1))
    lengths = np.linalg.norm(slopes, axis=0)
    # A parameter that only noise moves would pass that noise to every direction.
    moves = lengths > _OVER_NOISE * np.linalg.norm(noise, axis=0)
    unit = np.where(moves, lengths, np.inf)
    effects, sizes, directions = np.linalg.svd(slopes / unit)
    # By effect and direction. Noise that stronger directions could have caused adds to no size.
    squares = ((effects.T @ noise.reshape(each.shape) / unit @ directions.T) ** 2).sum(axis=0)
    whole, own = squares.sum(axis=0), np.tril(squares).sum(axis=0)
    free = np.minimum(len(slopes) - np.arange(len(sizes)), _MOST_INDEPENDENT)
    least = np.minimum(_OVER_NOISE**2 * whole, fdtri(free, free * (count - 1), 0.975) * own)
    is_flat = sizes**2 < np.maximum(margin**2 * least, 1e-14)
    flat = directions[is_flat]
    # Noise adds to each squared size, and would make the errors too small.
    shrink = np.sqrt(1 - own / np.where(is_flat, np.inf, sizes**2))
    # Noise also gives every other parameter a small part in those directions.
    involved = np.linalg.norm(flat, axis=0) > 0.1
    basis = np.linalg.qr((flat * involved).T).Q * involved[:, None]
    kept = slopes / unit @ (directions.T * shrink) @ directions
    kept = kept @ (np.eye(len(unit)) - basis @ basis.T)
    return kept * (lengths * moves), bool(involved[lengths > 0].any())
