"""Parameters: as users declare them, and as the solver needs them."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from jaxcov.errors import JaxcovError

# A user's variance starts at this share of the variance of y.
_VARIANCE_START = 0.2


@dataclass(frozen=True)
class Parameter:
    """A parameter of a component that you write, or a new one for ties to read.

    Args:
        name: Its key in `params`, and its name in results.
        variance: A variance is at least 0 unless the fit is `unconstrained`, and its start is
            found from the data.
        start: For other parameters, a starting value or several to try. Simulated moments
            search between the lowest and the highest.
        lower, upper: Bounds that always hold.
        default: Its value in a simulation that gives none.
    """

    name: str
    _: KW_ONLY
    variance: bool = False
    start: float | Sequence[float] = 0.5
    lower: float = -math.inf
    upper: float = math.inf
    default: float | None = None

    def __post_init__(self) -> None:
        if not self.lower <= self.upper:
            raise JaxcovError(f"The lower bound of {self.name} is above its upper bound.")
        starts = np.atleast_1d(self.start)
        if starts.dtype.kind not in "if" or not (starts.size and np.isfinite(starts).all()):
            raise JaxcovError(f"The start of {self.name} must be one or more finite numbers.")


@dataclass(frozen=True)
class Slot:
    """One value that a component reads, whether it is estimated, normalised or tied.

    Attributes:
        kind: A "coefficient" is a covariance or a polynomial's term, and like a "variance" is in
            units of y squared. A "shape" is anything else with no units, such as `rho`.
        starts: Starting values to try. For the first two kinds they are shares of y's variance.
        scale: The size of a change that matters, in the same units.
        squared: It is a loading that enters only squared, and is read as its square. The model is
            linear in that, and its derivative does not vanish at 0, where the solver would
            otherwise be stuck.
        lower, upper: Bounds that always hold.
        normalized: The value that a normalisation gives it.
        tie: The name of a slot that it equals.
        default: Its value when simulating from a list of parameters that leaves it out.
        shapes_only: It belongs to a shock's distribution, so that no covariance depends on it.
        shared: It is an effect, which several components may name.
        penalty: A likelihood on a grid draws it to its first start, as a normal prior with this
            standard deviation would.
        is_hidden: It only carries a value into, or out of, an expression in covariates.
    """

    name: str
    kind: Literal["variance", "coefficient", "loading", "shape"]
    starts: tuple[float, ...]
    scale: float = 1.0
    squared: bool = False
    lower: float = -math.inf
    upper: float = math.inf
    normalized: float | None = None
    tie: str | None = None
    default: float | None = None
    shapes_only: bool = False
    shared: bool = False
    penalty: float = math.inf
    is_hidden: bool = False

    @classmethod
    def of(cls, parameter: Parameter) -> "Slot":
        """Make the slot of a parameter that a user declared."""
        starts = _VARIANCE_START if parameter.variance else parameter.start
        return cls(
            parameter.name,
            kind="variance" if parameter.variance else "shape",
            starts=tuple(np.atleast_1d(starts).tolist()),
            lower=parameter.lower,
            upper=parameter.upper,
            default=parameter.default,
        )

    @property
    def in_variance_units(self) -> bool:
        return self.kind in ("variance", "coefficient")
