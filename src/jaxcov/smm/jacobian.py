"""The Jacobian behind the standard errors of simulated moments, less the simulation's noise.

Noise gives a derivative even to a parameter that the targets do not identify, which would then get
a finite standard error. So the Jacobian is taken on several streams of random numbers, and their
disagreement tells which of its directions are real.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import fdtri

from jaxcov.smm.search import Gaps, Scales, linearized


class _Attempt(NamedTuple):
    """One way to measure the Jacobian."""

    streams: range  # of random numbers
    width: float  # of each side of the differences
    margin: float  # a singular value must be this many times the least that counts


# The first is cheap and strict. The second runs only if noise may have hidden a direction.
_ATTEMPTS = (
    _Attempt(streams=range(1, 3), width=0.1, margin=2),
    _Attempt(streams=range(3, 11), width=0.2, margin=1),
)
# A derivative counts if it is this many times its noise.
_OVER_NOISE = 1.5
# A smaller one counts too, if it passes this quantile of an F test against the noise.
_F_QUANTILE = 0.975
# Targets share much of their noise, so that test counts no more than these as independent.
_MOST_INDEPENDENT = 7
# With columns of length 1, a squared singular value below this is rounding error.
_ROUNDING = 1e-14
# Noise gives every parameter a small part in a flat direction. One above this is real.
_LEAST_PART = 0.1


def settled_jacobian(
    gaps_in: Callable[[int], Gaps], scales: Scales, x: Float[np.ndarray, " coordinates"]
) -> Float[np.ndarray, "targets coordinates"]:
    """Return the Jacobian by `u` at `x`, exactly flat in directions where simulations disagree.

    `gaps_in(k)` simulates the gaps on stream `k` of the random numbers.
    """
    for attempt in _ATTEMPTS:
        by_stream = []
        for stream in attempt.streams:
            _, jacobians = linearized(gaps_in(stream), scales, x[None], attempt.width)
            by_stream.append(jacobians[0])
        jacobian, is_noisy = _without_noise(np.array(by_stream), attempt.margin)
        if not is_noisy:
            break
    return jacobian


def _without_noise(
    by_stream: Float[np.ndarray, "streams targets coordinates"], margin: float
) -> tuple[Float[np.ndarray, "targets coordinates"], bool]:
    """Return the mean Jacobian net of noise, and whether noise may have hidden a direction.

    With its columns scaled to length 1, the mean is `U S V'`. Noise adds some amount `v` to each
    squared singular value, which would make the standard errors too small. So `s` becomes
    `sqrt(s^2 - v)`, and a direction whose `s` can't be told from noise is projected out.
    """
    n_streams, n_targets, n_coordinates = by_stream.shape
    mean = by_stream.mean(axis=0)
    # Summed over streams, the squares of this are the variance of the mean.
    noise = np.vstack(by_stream - mean) / np.sqrt(n_streams * (n_streams - 1))
    lengths = np.linalg.norm(mean, axis=0)
    # A parameter that only noise moves would pass that noise to every direction.
    moves = lengths > _OVER_NOISE * np.linalg.norm(noise, axis=0)
    unit = np.where(moves, lengths, np.inf)
    effects, singular_values, directions = np.linalg.svd(mean / unit)

    rotated_noise = effects.T @ noise.reshape(by_stream.shape) / unit @ directions.T
    variances = (rotated_noise**2).sum(axis=0)  # by effect and direction
    all_noise = variances.sum(axis=0)
    # Noise that stronger directions could have caused adds to no singular value.
    own_noise = np.tril(variances).sum(axis=0)
    df = np.minimum(n_targets - np.arange(len(singular_values)), _MOST_INDEPENDENT)
    critical = fdtri(df, df * (n_streams - 1), _F_QUANTILE)
    least = np.minimum(_OVER_NOISE**2 * all_noise, critical * own_noise)
    is_flat = singular_values**2 < np.maximum(margin**2 * least, _ROUNDING)

    shrinkage = np.sqrt(1 - own_noise / np.where(is_flat, np.inf, singular_values**2))
    shrunk = mean / unit @ (directions.T * shrinkage) @ directions
    flat = directions[is_flat]
    is_involved = np.linalg.norm(flat, axis=0) > _LEAST_PART
    flat_basis = np.linalg.qr((flat * is_involved).T).Q * is_involved[:, None]
    kept = shrunk @ (np.eye(n_coordinates) - flat_basis @ flat_basis.T)
    return kept * (lengths * moves), bool(is_involved[lengths > 0].any())
