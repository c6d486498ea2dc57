"""Guesses a restricted fit from the fits at other values of the same function."""

import numpy as np
from jaxtyping import Float

Point = Float[np.ndarray, " k"]


def along_path(value: float, first: tuple[float, Point], second: tuple[float, Point]) -> Point:
    """Continue the path through two fits to `value`. Each is a value with its fit.

    Far from the estimate, fits follow valleys in which a product is constant, such as a variance
    times a squared loading. So whatever keeps its sign is taken as a power of the value, and the
    rest as linear in it.
    """
    first_value, first_x = first
    second_value, second_x = second
    share = (value - first_value) / (second_value - first_value)
    linear = first_x + share * (second_x - first_x)
    if min(first_value * value, second_value * value) <= 0:
        return linear
    exponent = np.log(value / first_value) / np.log(second_value / first_value)
    with np.errstate(all="ignore"):
        power = first_x * (second_x / first_x) ** exponent
    return np.where((first_x * second_x > 0) & np.isfinite(power), power, linear)
