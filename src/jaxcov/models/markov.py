"""The components of Arellano, Blundell and Bonhomme (2017): a Markov state, and its noise."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxcov.boundary import whole
from jaxcov.errors import JaxcovError, require_count
from jaxcov.models.cells import Cells, Grid
from jaxcov.models.declaration import Declaration
from jaxcov.models.markov_laws import (
    Absence,
    Clock,
    MarkovState,
    MixtureNoise,
    NormalMixture,
    OwnTransition,
    SplineTransition,
    Transition,
    code_of_cdf,
)
from jaxcov.models.model import Component, Model
from jaxcov.models.parameters import Parameter, Slot
from jaxcov.models.simulators import SimulatedTerm
from jaxcov.models.terms import Term
from jaxcov.models.user_term import declare

USUAL_SCALE = 0.5  # about the standard deviation of residual log earnings
_MOST_DEGREE = 8
_MOST_AGE_DEGREE = 2
# The standard deviations of the penalty, equation (N5). That on a constant only keeps it finite.
_ON_A_CONSTANT = 1.0
_ON_THE_STATE = 1.0
_ON_AGE = 0.2
_LOG_ODDS = 3.0  # of no earnings, which differ far more between panels than log scales do
_DECAY = 0.6  # from each degree to the next


class _Index(NamedTuple):
    """One index of a distribution, with its values in a simulation that gives none."""

    name: str
    default: float
    unit: float = 1.0  # that of earnings for a location, and 1 for a log
    slope: float = 0.0  # in the state


def _count(default: int | None) -> Any:
    """An argument that is a whole number, which R passes as a float."""
    return eqx.field(default=default, kw_only=True, static=True, converter=whole)


class Markov(Component):
    """A persistent part with any transition from one wave to the next: equation (N1).

    To write your own, subclass this with `parameters`, as in `Component`, and with `cdf`. It adds
    the parameters of each person's first state, whose names start with `initial`.

    Args:
        step: The periods from one wave to the next. The default is the longest that fits the data.
        initial_normals: How many normals, 1 or 2, are mixed in the first state.
        initial_degree: Of the polynomials in experience for those, up to 2. A fit lowers it to what
            the data can tell.
        scale: About the standard deviation of earnings. The default suits log points, and a fit
            changes it if they are in other units.
        name: As in `Component`.
        on, shocks: They do not apply, and are refused.
    """

    step: int | None = _count(None)
    initial_normals: int = _count(2)
    initial_degree: int = _count(_MOST_AGE_DEGREE)
    scale: float | None = eqx.field(default=None, kw_only=True, static=True)

    def __check_init__(self) -> None:
        if self.step is not None:
            require_count("step", self.step, 1)
        _require_within("initial_normals", self.initial_normals, 1, 2)
        _require_within("initial_degree", self.initial_degree, 0, _MOST_AGE_DEGREE)
        _require_scale(self.scale)

    def parameters(self, cells: Cells) -> Sequence[Parameter]:
        """The parameters that your `cdf` reads. `cells` are as in `Component.parameters`."""
        return super().parameters(cells)

    def cdf(
        self,
        params: Mapping[str, Float[Array, ""]],
        new: Float[Array, ""],
        old: Float[Array, ""],
        h: Float[Array, ""],
    ) -> Float[Array, ""]:
        """The probability that the state is at most `new`, if it was `old` a wave before.

        It must be a pure JAX function of single numbers, smooth and increasing in `new`. `params`
        are by name, and `h` is the experience at the later wave, in periods.
        """
        raise JaxcovError(f"{type(self).__name__} must define cdf(self, params, new, old, h).")

    def _kind(self) -> str:
        return "persistent"

    def _describe(self, grid: Grid) -> str:
        return f"a Markov state of your own ({type(self).__name__})"

    def _transition(self, declaration: Declaration, cells: Cells, clock: Clock) -> Transition:
        """Declare the parameters of the transition, and return it."""
        names = declare(self, declaration, cells)
        if not names:
            raise JaxcovError(f"{type(self).__name__}.parameters must list at least one.")
        code = code_of_cdf(self, names)
        declaration.code.append(code)
        return OwnTransition(self.scale or USUAL_SCALE, self, names, code)

    def _bind(self, declaration: Declaration, cells: Cells) -> Term:
        grid = declaration.grid
        _require_one_variable(self, grid)
        clock = Clock(grid.calendar.per_year, step_on(grid, self.step))
        transition = self._transition(declaration, cells, clock)
        n_transition = len(declaration.slots)

        scale = transition.scale
        indices = [_Index("mean", 0.0, scale)]
        indices += _spreads(self.initial_normals, scale, (0.6, 1.2), share=0.25)
        _declare_in_age(declaration, "initial.", indices, self.initial_degree)
        initial = NormalMixture(clock, self.initial_normals, self.initial_degree, has_mean=True)

        declaration.equate(r"\eta_t = Q(u_t \mid \eta_{t-1}, h)", r"u_t \sim U(0, 1)")
        names = _own_names(declaration)
        state = MarkovState(transition, initial, n_transition, names, _first_wave(grid))
        return SimulatedTerm(state, names)


@final
class Nonlinear(Markov):
    """A persistent part whose persistence depends on its rank and on the shock: equation (N2).

    The median change is `drift`. The logs of the shock's scales are `down1` to `down3` below the
    median and `up1` to `up3` above it, from the centre outward. Each has terms in the state, such
    as `up1[eta^2]`, and in experience, such as `up1[h]`.

    Args:
        degree: Of the polynomials in the state, up to 8.
        age_degree: Of those in experience, up to 2. A fit lowers it to what the data can tell.
        step, initial_normals, initial_degree, scale, name, on, shocks: As in `Markov`.
    """

    degree: int = _count(3)
    age_degree: int = _count(_MOST_AGE_DEGREE)

    def __check_init__(self) -> None:
        _require_within("degree", self.degree, 1, _MOST_DEGREE)
        _require_within("age_degree", self.age_degree, 0, _MOST_AGE_DEGREE)

    def _describe(self, grid: Grid) -> str:
        return "a non-linear persistent part"

    def _transition(self, declaration: Declaration, cells: Cells, clock: Clock) -> Transition:
        scale = self.scale or USUAL_SCALE
        # By default a large shock toward the middle is likelier than one away from it.
        indices = [_Index("drift", 0.0, scale, slope=-0.1)]
        for side, sign in (("down", 1), ("up", -1)):
            for number, slope in enumerate((0.5, 0.9, 0.9), start=1):
                indices.append(_Index(f"{side}{number}", math.log(scale / 6), slope=sign * slope))
        for index in indices:
            declaration.add(*self._slots(index))
        return SplineTransition(scale, clock, self.degree, self.age_degree)

    def _slots(self, index: _Index) -> list[Slot]:
        """List an index's coefficients, in the order of `SplineTransition.basis`."""
        name = index.name
        slots = [_constant(name, index)]
        slots.append(_term(f"{name}[eta]", _ON_THE_STATE, default=index.slope))
        for power in range(2, self.degree + 1):
            size = _ON_THE_STATE * _DECAY ** (power - 1) * index.unit
            slots.append(_term(f"{name}[eta^{power}]", size))
        slots += _age_terms(name, index, self.age_degree)
        if self.age_degree:
            slots.append(_term(f"{name}[eta*h]", _ON_AGE))
        return slots


@final
class TransitoryMixture(Component):
    """A transitory shock of mean 0 that mixes two normals, as in equation (N3).

    Its parameters are their log standard deviations, `eps.log_sd1` and `eps.log_sd2`; the log odds
    of the second, `eps.log_odds`; and how far its mean lies above the first's, `eps.gap`.

    Args:
        normals: 2, or 1 for a normal shock.
        age_degree: Of the polynomials in experience, up to 2. A fit lowers it to what the data can
            tell.
        no_earnings: Explain the waves with no earnings too, by equation (N11), rather than take
            them as missing at random. Their log odds are `idle`, with terms in the state and in
            experience, and those of leaving for good in a period are `exit`.
        scale, name, on, shocks: As in `Markov`.
    """

    normals: int = _count(2)
    age_degree: int = _count(_MOST_AGE_DEGREE)
    no_earnings: bool = eqx.field(default=False, kw_only=True, static=True)
    scale: float | None = eqx.field(default=None, kw_only=True, static=True)

    def __check_init__(self) -> None:
        _require_within("normals", self.normals, 1, 2)
        _require_within("age_degree", self.age_degree, 0, _MOST_AGE_DEGREE)
        _require_scale(self.scale)

    def _kind(self) -> str:
        return "transitory"

    def _describe(self, grid: Grid) -> str:
        words = "a transitory mixture" if self.normals > 1 else "a normal transitory shock"
        return f"{words}, with waves of no earnings" if self.no_earnings else words

    def _bind(self, declaration: Declaration, cells: Cells) -> Term:
        grid = declaration.grid
        _require_one_variable(self, grid)
        scale = self.scale or USUAL_SCALE
        indices = _spreads(self.normals, scale, (0.2, 0.8), share=0.15)
        _declare_in_age(declaration, "eps.", indices, self.age_degree)
        declaration.equate(r"\varepsilon_t", r"\mathrm{E}(\varepsilon_t) = 0")
        clock = Clock(grid.calendar.per_year, step=1)
        mixture = NormalMixture(clock, self.normals, self.age_degree, has_mean=False)
        n_mixture = len(declaration.slots)
        absence = None
        if self.no_earnings:
            absence = Absence(clock, min(self.age_degree, 1))
            declaration.add(*_absence_slots(absence.age_degree, scale))
        names = _own_names(declaration)
        state = next(iter(declaration.other_parts), "persistent")
        noise = MixtureNoise(mixture, absence, n_mixture, names, _first_wave(grid), state)
        return SimulatedTerm(noise, names)


def has_markov_state(model: Model) -> bool:
    """Whether the model's likelihood needs the filter on a grid."""
    return any(isinstance(component, Markov) for component in model.components)


def _spreads(normals: int, scale: float, sds: Sequence[float], share: float) -> list[_Index]:
    """List a mixture's indices but for its mean. `sds` are in units of `scale`."""
    if normals == 1:
        variance = (1 - share) * sds[0] ** 2 + share * sds[1] ** 2
        return [_Index("log_sd", math.log(scale * variance**0.5))]
    return [
        _Index("log_sd1", math.log(scale * sds[0])),
        _Index("log_sd2", math.log(scale * sds[1])),
        _Index("log_odds", math.log(share / (1 - share))),
        _Index("gap", 0.0, scale),
    ]


def _declare_in_age(
    declaration: Declaration, stem: str, indices: list[_Index], degree: int
) -> None:
    declaration.reads_entry |= degree > 0
    for index in indices:
        name = stem + index.name
        declaration.add(_constant(name, index), *_age_terms(name, index, degree))


def _constant(name: str, index: _Index) -> Slot:
    penalty = _ON_A_CONSTANT * index.unit
    return Slot(name, "shape", (index.default,), index.unit, default=index.default, penalty=penalty)


def _term(name: str, penalty: float, default: float = 0.0) -> Slot:
    return Slot(name, "shape", (0.0,), penalty, default=default, penalty=penalty)


def _age_terms(name: str, index: _Index, degree: int) -> list[Slot]:
    terms = [_term(f"{name}[h]", _ON_AGE * index.unit)]
    terms.append(_term(f"{name}[h^2]", _ON_AGE * _DECAY * index.unit))
    return terms[:degree]


def _absence_slots(age_degree: int, scale: float) -> list[Slot]:
    """List the values of an `Absence`, in its order."""
    slots = [_constant("idle", _Index("idle", -3.0, _LOG_ODDS))]
    slots.append(_term("idle[eta]", _LOG_ODDS / scale, default=-1 / scale))
    if age_degree:
        slots += [_term("idle[h]", _LOG_ODDS / 2), _term("idle[eta*h]", _LOG_ODDS / 2 / scale)]
    return [*slots, _constant("exit", _Index("exit", -5.0, _LOG_ODDS))]


def _first_wave(grid: Grid) -> int:
    return int(grid.waves[0] - grid.periods[0])


def _own_names(declaration: Declaration) -> tuple[str, ...]:
    return tuple(slot.name.removeprefix(declaration.prefix) for slot in declaration.slots)


def step_on(grid: Grid, step: int | None) -> int:
    """Find the periods between moves of the state, which must land on every wave."""
    longest = int(np.gcd.reduce(np.diff(grid.waves))) if len(grid.waves) > 1 else step or 1
    if step is None:
        return longest
    if longest % step:
        unit = grid.calendar.unit
        raise JaxcovError(
            f"This process moves every {step} {unit}s, and some of these waves fall in between. "
            f"Use waves that are multiples of {step} {unit}s apart, such as those it was fitted to."
        )
    return step


def _require_one_variable(component: Component, grid: Grid) -> None:
    if len(grid.variables) > 1 or component.on is not None:
        raise JaxcovError(f"{type(component).__name__} is of one variable. Leave out the others.")


def _require_within(name: str, value: int, least: int, most: int) -> None:
    require_count(name, value, least)
    if value > most:
        raise JaxcovError(f"{name} can be at most {most}, not {value}.")


def _require_scale(scale: float | None) -> None:
    if scale is not None and not 0 < scale < math.inf:
        raise JaxcovError(f"scale must be a positive number, not {scale!r}.")
