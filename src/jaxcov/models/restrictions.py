"""What a model asks of its parameters, and of the data that it is fitted to."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from jaxcov.errors import JaxcovError, option
from jaxcov.models.cells import Grid
from jaxcov.models.covariates import Covariate
from jaxcov.models.formulas import Tie
from jaxcov.models.parameters import Parameter

Range = tuple[float | None, float | None]

_Value = TypeVar("_Value")
_Named = TypeVar("_Named", Parameter, Covariate)


@dataclass(frozen=True)
class Restrictions:
    """A model's ties, fixed values, bounds and starting values, by the names that users gave."""

    tie: dict[str, Tie] = field(default_factory=dict)
    fix: dict[str, float] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    start: dict[str, float] = field(default_factory=dict)
    needs: tuple[str, ...] = ()  # "by entry", "several entries"
    # What ties may read, beside the components' own parameters.
    parameters: tuple[Parameter, ...] = ()
    covariates: tuple[Covariate, ...] = ()

    def adding(
        self,
        tie: Mapping[str, Tie] | None = None,
        fix: Mapping[str, float] | None = None,
        bounds: Mapping[str, Range] | None = None,
        start: Mapping[str, float] | None = None,
        needs: Iterable[str] = (),
        parameters: Iterable[Parameter] = (),
        covariates: Iterable[Covariate | str] | str = (),
    ) -> "Restrictions":
        """Check more restrictions and add them. A name that is given again takes its new value."""
        for name, other in _as_dict(tie).items():
            if not (isinstance(other, str) or callable(other)):
                raise JaxcovError(
                    f"Tie {name} to the name of a parameter, to an expression or to a function, "
                    f"not to {other!r}. For a number, use fix."
                )
        new_fix = {name: as_number(name, value) for name, value in _as_dict(fix).items()}
        new_bounds = {name: _range(name, ends) for name, ends in _as_dict(bounds).items()}
        new_start = {name: as_number(name, value) for name, value in _as_dict(start).items()}
        return Restrictions(
            tie=self.tie | _as_dict(tie),
            fix=self.fix | new_fix,
            bounds=self.bounds | new_bounds,
            start=self.start | new_start,
            needs=tuple(dict.fromkeys((*self.needs, *needs))),
            parameters=_latest((*self.parameters, *_as_parameters(parameters))),
            covariates=_latest((*self.covariates, *_as_covariates(covariates))),
        )

    def check_design(self, model_name: str, grid: Grid) -> None:
        """Refuse data that lacks what the model `needs`."""
        if "by entry" in self.needs and grid.by != "entry":
            raise JaxcovError(
                f"The {model_name} model needs moments by entry cohort. Give an experience column "
                f"and use {option('by', 'entry')}."
            )
        if "several entries" in self.needs and len(set(grid.entry)) < 2:
            raise JaxcovError(
                f"The {model_name} model needs several entry cohorts to tell experience from time, "
                f"but everyone entered at once. Give an experience column ({option('experience')})."
            )


def as_number(name: str, value: Any, infinite: bool = False) -> float:
    """Read whatever a user gave for `name` as a number, which must be finite unless `infinite`."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise JaxcovError(f"The value given for {name} must be a finite number, not {value!r}.")
    return number


def _range(name: str, given: object) -> tuple[float, float]:
    """Read a pair of bounds, where None is an open end."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise JaxcovError(f"The bounds on {name} must be a pair (lower, upper), not {given!r}.")
    lower = -math.inf if given[0] is None else as_number(name, given[0], infinite=True)
    upper = math.inf if given[1] is None else as_number(name, given[1], infinite=True)
    if lower > upper:
        raise JaxcovError(
            f"The bounds on {name} contradict each other: the lower, {lower:g}, is above the "
            f"upper, {upper:g}. Swap them."
        )
    return lower, upper


def _as_dict(given: Mapping[str, _Value] | None) -> dict[str, _Value]:
    """A Series serves too, such as another fit's `params`."""
    return {} if given is None else dict(given)


def _as_parameters(given: Iterable[Parameter]) -> list[Parameter]:
    listed = list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(each, Parameter) for each in listed):
        raise JaxcovError('parameters takes a list such as [jaxcov.Parameter("eta", start=0.5)].')
    return listed


def _as_covariates(given: Iterable[Covariate | str] | str) -> list[Covariate]:
    listed = [given] if isinstance(given, Covariate | str) else given
    return [each if isinstance(each, Covariate) else Covariate(each) for each in listed]


def _latest(items: Iterable[_Named]) -> tuple[_Named, ...]:
    """Keep the last of each name."""
    return tuple({item.name: item for item in items}.values())
