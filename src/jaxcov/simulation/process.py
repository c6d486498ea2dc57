"""Draws people's earnings, a block of people at a time.

Each component's state-space form is unrolled into the response of every wave to every shock, so
that a block's earnings are one matrix product. Its shocks depend only on the seed, the replicate's
number and the block's first person.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Key

from jaxcov.errors import JaxcovError, require_choice
from jaxcov.inference.admissibility import admissible_remedy
from jaxcov.models.bound import BoundModel
from jaxcov.models.kernel import Kernel
from jaxcov.models.parameters import Slot
from jaxcov.models.responses import responses
from jaxcov.models.simulators import SimulatedTerm
from jaxcov.models.terms import StateSpace
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.memory import require_memory
from jaxcov.runtime.precision import in_float64
from jaxcov.simulation.shocks import Normal, Shocks, parse_shocks, shocks_at
from jaxcov.simulation.truth import Truth, require_finite

# One distribution for all shocks, or one for each part that is named.
ShockChoice = str | Mapping[str, str]
_Values = Float[Array, "waves people"]


class EarningsSource(eqx.Module):
    """Something that adds to earnings, and has random numbers of its own."""

    part: str = eqx.field(static=True)
    # It chooses the random numbers, and is the same in all models with the same components.
    label: int = eqx.field(static=True)


def _label(component: int, shock: int = 0) -> int:
    """Join a component's place in the model, and a shock's in the component, in one number."""
    return component * 2**16 + shock


class ShockStream(EarningsSource):
    """One kind of shock in consecutive periods, and how earnings respond to each."""

    shocks: Shocks
    response: Float[AnyArray, "strata shocks waves"]

    def draw(self, key: Key[Array, ""], stratum: Int[Array, ""], people: int) -> _Values:
        response = jnp.asarray(self.response)[stratum]
        return response.T @ self.shocks.draw(key, len(response), people)


class Simulator(EarningsSource):
    """A component that draws its own values."""

    term: SimulatedTerm
    params: dict[str, Float[AnyArray, ""]]
    experience: Int[AnyArray, "strata periods"]
    columns: Int[AnyArray, " waves"]  # the waves among the periods

    def draw(
        self,
        key: Key[Array, ""],
        stratum: Int[Array, ""],
        people: int,
        parts: Mapping[str, _Values],
    ) -> _Values:
        """Draw a block, given the values of the `parts` that were drawn before this one."""
        h = jnp.asarray(self.experience)[stratum]
        component = self.term.component
        if hasattr(component, "simulate_block"):
            return component.simulate_block(self.params, key, h, people)[self.columns]
        self.term.require_unchanged()
        empty = jnp.zeros((len(h), people))
        by_period = {name: empty.at[self.columns].set(part) for name, part in parts.items()}
        one_person = partial(component.simulate, self.params)
        each_person = jax.vmap(one_person, in_axes=(0, None, 1), out_axes=-1)
        values = each_person(jax.random.split(key, people), h, by_period)
        if jnp.shape(values) != empty.shape:
            raise JaxcovError(
                f"{type(component).__name__}.simulate must return one value for each of h."
            )
        return values[self.columns]


class Process(eqx.Module):
    """A model at given values, in the form in which kernels draw from it."""

    streams: tuple[ShockStream, ...]
    simulators: tuple[Simulator, ...]
    # From the model's waves to the panel's, or None if they are the same.
    averaging: Float[AnyArray, "waves observed"] | None
    total: bool = eqx.field(static=True)  # whether to average earnings, and not their logs

    @property
    def sources(self) -> list[ShockStream | Simulator]:
        return [*self.streams, *self.simulators]

    def keys(
        self, key: Key[Array, ""], people: Int[Array, "blocks people"]
    ) -> Key[Array, "blocks sources"]:
        """Split a replicate's `key` among the sources of these blocks of people."""
        labels = np.array([source.label for source in self.sources])
        by_source = jax.vmap(partial(jax.random.fold_in, key))(labels)

        def of_block(first_person: Int[Array, ""]) -> Key[Array, " sources"]:
            return jax.vmap(jax.random.fold_in, in_axes=(0, None))(by_source, first_person)

        return jax.vmap(of_block)(people[:, 0])

    def draw(
        self, keys: Key[Array, " sources"], stratum: Int[Array, ""], people: int
    ) -> Float[Array, "people observed"]:
        """Draw a block of people of one stratum in every wave, whether they are seen or not."""
        y = jnp.zeros(())
        parts: dict[str, Array] = {}
        for source, key in zip(self.sources, keys, strict=True):
            if isinstance(source, Simulator):
                values = source.draw(key, stratum, people, parts)
            else:
                values = source.draw(key, stratum, people)
            y = y + values
            parts[source.part] = parts.get(source.part, 0) + values
        if self.averaging is None:
            return y.T
        if self.total:
            return jnp.log(jnp.exp(y.T) @ self.averaging)
        return y.T @ self.averaging


def shocks_by_part(truth: Truth, choice: ShockChoice) -> list[Shocks]:
    """List each component's distribution. One that is part of the model is kept."""
    bound = truth.bound
    if isinstance(choice, Mapping):
        for name in choice:
            require_choice("component", name, dict.fromkeys(bound.parts))
        chosen = choice
    else:
        chosen = dict.fromkeys(bound.parts, choice)
    values = bound.values(truth.x)
    found = []
    for declaration in bound.declarations:
        text = chosen.get(declaration.part, "normal")
        own = declaration.distribution
        if (own or declaration.simulator is not None) and text != "normal":
            raise JaxcovError(
                f"The part {declaration.part} has its own shocks. Name only the others."
            )
        if own:
            found.append(shocks_at(own.kind, [values[name] for name in own.names]))
        else:
            found.append(parse_shocks(text))
    return found


@in_float64
def make_process(truth: Truth, choice: ShockChoice) -> Process:
    """Prepare to draw from a true model, with the chosen distributions of shocks."""
    streams = shock_streams(truth, choice)
    process = without_shocks(truth)
    for slot, is_outside in outside_bounds(truth.bound, truth.x):
        if is_outside:
            raise JaxcovError(f"{slot.name} must lie in {slot.lower:g}:{slot.upper:g}. Change it.")
    return replace(process, streams=streams)


def shock_streams(truth: Truth, choice: ShockChoice) -> tuple[ShockStream, ...]:
    """Lay out the shocks of the components that do not draw themselves."""
    design = truth.design
    bound = truth.bound
    distributions = shocks_by_part(truth, choice)
    require_memory(
        16 * len(distributions) * design.reach.size * len(bound.grid.periods),
        f"Simulating {len(design.reach):,} entry cohorts over {len(design.waves):,} periods",
        "Use fewer of either",
    )
    columns = columns_on_grid(truth)
    obstacles = "; ".join(_why_no_shocks(bound, truth.x))
    if not obstacles:
        streams = _streams(truth, distributions, columns)
    elif bound.has_simulators:
        raise JaxcovError(f"Nothing can be drawn here, because {obstacles}.")
    elif all(isinstance(each, Normal) for each in distributions):
        streams = [normal_stream(truth)]
    else:
        raise JaxcovError(
            f"Only normal shocks can be drawn here, because {obstacles}. Use normal "
            f"shocks, or change the model or its values. {admissible_remedy()}"
        )
    return tuple(streams)


def without_shocks(truth: Truth) -> Process:
    """Make the process of only the components that draw themselves."""
    design = truth.design
    simulators = _simulators(truth, columns_on_grid(truth))
    operator = design.observed.operator
    is_identity = design.span == 1 and operator.shape[0] == operator.shape[1]
    averaging = None if is_identity else operator
    return Process((), tuple(simulators), averaging, design.total)


def outside_bounds(
    bound: BoundModel, x: Float[np.ndarray, "*stack coordinates"]
) -> Iterator[tuple[Slot, Bool[np.ndarray, "*stack"]]]:
    """Say of each parameter of a component that draws itself whether it is outside its bounds."""
    values = bound.values(x)
    for declaration in bound.declarations:
        if declaration.simulator is not None:
            for slot in declaration.slots:
                value = np.asarray(values[slot.name])
                yield slot, ~((slot.lower <= value) & (value <= slot.upper))


def simulator_params(
    bound: BoundModel, x: Float[np.ndarray, "*stack coordinates"]
) -> list[dict[str, Float[np.ndarray, "*stack"]]]:
    """Give the values of each component that draws itself, by its own names for them."""
    values = bound.values(x)
    return [
        {name: np.array(values[each.prefix + name]) for name in each.simulator.names}
        for each in bound.declarations
        if each.simulator is not None
    ]


def columns_on_grid(truth: Truth) -> Int[np.ndarray, " waves"]:
    """Find the design's columns among the model's, which has one for each period and variable."""
    waves = truth.design.waves
    n_variables = len(truth.design.variables)
    periods = waves - truth.bound.grid.periods[0]
    return periods * n_variables + np.arange(len(waves)) % n_variables


def _why_no_shocks(bound: BoundModel, x: Float[np.ndarray, " coordinates"]) -> list[str]:
    """List the reasons why these values cannot be drawn shock by shock."""
    reasons = bound.inadmissible(x)
    parts = zip(bound.kernel.terms, bound.declarations, strict=True)
    if any(not term.has_shocks and declaration.simulator is None for term, declaration in parts):
        reasons.append("a component of your own, or one that arrives by age, has no shocks by date")
    return reasons


def _streams(
    truth: Truth, distributions: list[Shocks], columns: Int[np.ndarray, " waves"]
) -> list[ShockStream]:
    """Make a stream for each shock of each component that has a state-space form."""
    forms = jax.device_get(_state_spaces(truth.bound.kernel, truth.x))
    streams = []
    for component, (distribution, form) in enumerate(zip(distributions, forms, strict=True)):
        if form is None:
            continue
        part = truth.bound.parts[component]
        for number, shock in enumerate(responses(form, columns)):
            with np.errstate(over="ignore", invalid="ignore"):
                require_finite(shock.effect**2)
            label = _label(component, number)
            streams.append(ShockStream(part, label, distribution, shock.standardized))
    return streams


@compiling.kernel
def _state_spaces(kernel: Kernel, x: Float[AnyArray, " coordinates"]) -> list[StateSpace | None]:
    return kernel.state_spaces(x)


def _simulators(truth: Truth, columns: Int[np.ndarray, " waves"]) -> list[Simulator]:
    """Give their values to the components that draw themselves."""
    bound = truth.bound
    drawing = {i: each for i, each in enumerate(bound.declarations) if each.simulator is not None}
    for declaration in drawing.values():
        if declaration.simulator is NotImplemented:
            raise JaxcovError(
                f"The part {declaration.part} has a simulate method, which draws one variable. "
                "Leave out the others and its on, or remove that method to draw it as normal."
            )
    experience = bound.grid.experience
    with_params = zip(drawing.items(), simulator_params(bound, truth.x), strict=True)
    return [
        Simulator(each.part, _label(component), each.simulator, params, experience, columns)
        for (component, each), params in with_params
    ]


def normal_stream(truth: Truth) -> ShockStream:
    """Make the stream of independent normals that gives each stratum its covariance."""
    roots = np.zeros_like(truth.covariances)
    for stratum, reach in enumerate(truth.design.reach):
        own = np.ix_(reach, reach)
        roots[stratum][own] = truth.root(truth.covariances[stratum][own]).T
    return ShockStream("", _label(0), Normal(), roots)
