"""How a component acts on each of several variables."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import TypeAlias

from jaxcov.errors import JaxcovError, listing, option, require_choice, unknown
from jaxcov.models.profiles import Constant, Profile, shape_words

# A variable may be named by its place, as "#2".
_PLACE = re.compile(r"#([1-9]\d?)")


@dataclass(frozen=True)
class Effect:
    """A component's effect on one variable, for `on=`, where a number or a name is not enough.

    Args:
        size: A number, or the name of a free parameter.
        by: Lets a free effect vary, as a variance can: `ByPeriod()`, `ByCohort()`, and so on.
        lasting: Each shock moves the variable for good, by the effect at the shock's own date.
            Otherwise the variable follows the component, by the effect at the date observed.
        averaged: Shocks arrive evenly through each period, and the variable is its average over
            the period, not its value at the end. For a random walk or white noise.
    """

    size: float | str = 1.0
    _: KW_ONLY
    by: Profile | None = None
    lasting: bool = False
    averaged: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.size, str):
            if not self.size.isidentifier():
                raise JaxcovError(
                    f"A free effect needs a name such as elasticity, not {self.size!r}. Give a "
                    "fixed one as a number, without quotes."
                )
        elif isinstance(self.size, Real) and math.isfinite(self.size):
            object.__setattr__(self, "size", float(self.size))
        else:
            raise JaxcovError(f"An effect is a number or a parameter's name, not {self.size!r}.")
        if self.by is not None and not (isinstance(self.by, Profile) and self.is_free):
            raise JaxcovError(
                'An effect that varies needs a name and a profile: Effect("phi", by=ByPeriod()).'
            )
        if self.lasting and self.averaged:
            raise JaxcovError("An effect is lasting or averaged, not both. Choose one.")

    @property
    def is_free(self) -> bool:
        """Whether its size is a parameter to estimate."""
        return isinstance(self.size, str)

    @property
    def varies(self) -> bool:
        """Whether its size differs by period, cohort, regime, experience or covariates."""
        return self.by not in (None, Constant())


On: TypeAlias = Mapping[str, float | str | Effect] | str | None
Effects: TypeAlias = tuple[tuple[str, Effect], ...]


def as_effects(on: On | Effects) -> Effects | None:
    """Turn a component's `on` into pairs. One variable's name alone means an effect of 1."""
    if on is None:
        return None
    given: Mapping[str, float | str | Effect]
    if isinstance(on, str):
        given = {on: 1}
    elif isinstance(on, tuple):
        given = dict(on)
    else:
        given = on
    if not (isinstance(given, Mapping) and given and all(isinstance(key, str) for key in given)):
        raise JaxcovError(
            f'on takes an effect for each variable, as in {{"wage": 1, "hours": "elasticity"}}, '
            f"not {on!r}."
        )
    return tuple((name, e if isinstance(e, Effect) else Effect(e)) for name, e in given.items())


def as_arrival(arrives: str | None, clock: str) -> str | None:
    """Check how a shared component's shocks arrive. None stands for the calendar."""
    if arrives is None or arrives == "calendar":
        return None
    require_choice("way for shocks to arrive", arrives, ("calendar", "age"))
    if clock != "entry":
        raise JaxcovError('Shocks that arrive at an age are dated from entry. Use clock="entry".')
    return arrives


def by_position(effects: Effects | None, variables: tuple[str, ...]) -> dict[int, Effect]:
    """Key the effects by their variables' positions. With none, a component acts on the first."""
    found: dict[int, Effect] = {}
    for name, effect in effects or (("#1", Effect()),):
        position = _position(name, variables)
        if position in found and found[position] is not effect:
            raise JaxcovError(f"on gives {variables[position]!r} two effects. Keep one.")
        found[position] = effect
    return found


def _position(name: str, variables: tuple[str, ...]) -> int:
    if name in variables:
        return variables.index(name)
    place = _PLACE.fullmatch(name)
    if place is None:
        raise unknown("variable", name, variables)
    number = int(place[1])
    if number > len(variables):
        raise JaxcovError(
            f"The model acts on variable number {number}, but the data has only "
            f"{listing(map(repr, variables))}. Name each variable with {option('y')}."
        )
    return number - 1


def variables_named(each: Iterable[Effects | None]) -> tuple[str, ...]:
    """Name the variables of data that is still to be drawn.

    They come in the order of first mention. Those known only by place are `y1`, `y2`, and so on.
    """
    names: list[str] = []
    last_place = 1
    for effects in each:
        for name, _ in effects or ():
            place = _PLACE.fullmatch(name)
            if place:
                last_place = max(last_place, int(place[1]))
            elif name not in names:
                names.append(name)
    if last_place == 1 and not names:
        return ("y",)
    return (*names, *(f"y{i + 1}" for i in range(len(names), last_place)))


def effect_words(effects: Mapping[int, Effect], variables: tuple[str, ...]) -> str:
    """Describe a component's effects, as in `, on wage and hours (times elasticity)`."""
    phrases = [_phrase(variables[position], effect) for position, effect in effects.items()]
    return ", on " + " and ".join(phrases)


def _phrase(variable: str, effect: Effect) -> str:
    remarks = []
    if effect.is_free:
        remarks.append(f"times {effect.size}")
    elif effect.size != 1:
        remarks.append(f"times {effect.size:g}")
    if effect.varies:
        remarks.append(shape_words(effect.by))
    if effect.lasting:
        remarks.append("for good")
    if effect.averaged:
        remarks.append("averaged over each period")
    return f"{variable} ({', '.join(remarks)})" if remarks else variable
