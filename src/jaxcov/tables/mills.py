"""The inverse Mills ratio, which every fit to censored earnings needs."""

import numpy as np
from jaxtyping import Float


def inverse_mills(z: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The mean of a standard normal above z, accurate in both tails."""
    from scipy.special import erfcx  # slow to load, and only censored panels need it

    return np.sqrt(2 / np.pi) / erfcx(z / np.sqrt(2))
