"""Draws people's earnings.

Each component's state-space form is unrolled into the response of every wave to every shock, so
that a block of people is one matrix product. A person's shocks depend only on the seed, the
replicate's number and their own.
"""

from collections.abc import Iterator, Mapping
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov.errors import JaxcovError, require_choice
from jaxcov.inference.admissibility import admissible_remedy
from jaxcov.models.cells import AnyArray
from jaxcov.models.kernel import Kernel
from jaxcov.models.responses import responses
from jaxcov.models.simulators import SimulatedTerm
from jaxcov.models.terms import StateSpace
from jaxcov.runtime import compiling
from jaxcov.runtime.memory import require_memory
from jaxcov.runtime.precision import in_float64
from jaxcov.simulation import threefry
from jaxcov.simulation.shocks import Normal, Shocks, parse_shocks, shocks_at
from jaxcov.simulation.truth import Truth, require_finite

ShockChoice = str | Mapping[str, str]


class Stream(eqx.Module):
    """One run of shocks in consecutive periods."""

    shocks: Shocks
    response: AnyArray  # strata x shocks x waves
    # The same across models with the same components, which then share their random numbers.
    label: int = eqx.field(static=True)
    part: str = eqx.field(static=True, default="")


class Simulator(eqx.Module):
    """A component that draws its own values, a person at a time."""

    term: SimulatedTerm
    params: dict[str, AnyArray]
    experience: AnyArray  # strata x periods
    columns: AnyArray  # the waves among the periods
    label: int = eqx.field(static=True)
    part: str = eqx.field(static=True)

    def draw(self, keys: Array, stratum: Array, parts: Mapping[str, Array]) -> Array:
        """Waves x people, as `parts` are."""
        h = jnp.asarray(self.experience)[stratum]
        component = self.term.component
        if hasattr(component, "simulate_block"):
            return component.simulate_block(self.params, keys, h)[self.columns]
        empty = jnp.zeros((len(h), len(keys)))
        laid = {name: empty.at[self.columns].set(each) for name, each in parts.items()}
        self.term.require_unchanged()
        one = partial(component.simulate, self.params)
        values = jax.vmap(one, (0, None, 1), -1)(threefry.to_jax(keys), h, laid)
        if jnp.shape(values) != empty.shape:
            raise JaxcovError(
                f"{type(component).__name__}.simulate must return one value for each of h."
            )
        return values[self.columns]


class Process(eqx.Module):
    streams: tuple[Stream, ...]
    simulators: tuple[Simulator, ...]
    averaging: AnyArray  # the model's waves x the panel's, or None if they are the same
    total: bool = eqx.field(static=True)

    @property
    def sources(self) -> list[Stream | Simulator]:
        return [*self.streams, *self.simulators]

    def keys(self, key: Array, people: Array) -> Array:
        """For each stream, those of these people in the replicate that has this `key`."""
        labels = np.array([source.label for source in self.sources])
        own = threefry.fold_in(threefry.from_jax(key), people)
        return threefry.fold_in_once(own[..., None, :], labels[:, None])

    def draw(self, keys: Array, stratum: Array) -> Array:
        """People x waves, for people of one stratum, whether they are observed or not."""
        y, parts = jnp.zeros(()), dict[str, Array]()
        for source, own in zip(self.sources, keys, strict=True):
            if isinstance(source, Simulator):
                values = source.draw(own, stratum, parts)
            else:
                response = jnp.asarray(source.response)[stratum]
                values = response.T @ source.shocks.draw(own, len(response))
            y, parts[source.part] = y + values, parts.get(source.part, 0) + values
        y = y.T
        if self.averaging is None:
            return y
        return jnp.log(jnp.exp(y) @ self.averaging) if self.total else y @ self.averaging


def shocks_by_part(truth: Truth, choice: ShockChoice) -> list[Shocks]:
    """A component whose distribution is part of the model keeps it."""
    parts, values = truth.bound.parts, truth.bound.values(truth.x)
    for name in choice if isinstance(choice, Mapping) else ():
        require_choice("component", name, dict.fromkeys(parts))
    found = []
    for declaration in truth.bound.declarations:
        text = choice.get(declaration.part, "normal") if isinstance(choice, Mapping) else choice
        own = declaration.distribution
        if (own or declaration.simulator is not None) and text != "normal":
            raise JaxcovError(
                f"The part {declaration.part} has its own shocks. Name only the others."
            )
        found.append(
            shocks_at(own.kind, [values[n] for n in own.names]) if own else parse_shocks(text)
        )
    return found


@in_float64
def make_process(truth: Truth, choice: ShockChoice) -> Process:
    design, bound, kinds = truth.design, truth.bound, shocks_by_part(truth, choice)
    require_memory(
        16 * len(kinds) * design.reach.size * len(bound.grid.periods),
        f"Simulating {len(design.reach):,} entry cohorts over {len(design.waves):,} periods",
        "Use fewer of either",
    )
    forms = jax.device_get(_state_spaces(bound.kernel, truth.x))
    obstacles = bound.inadmissible(truth.x)
    parts = zip(bound.kernel.terms, bound.declarations, strict=True)
    if any(not term.has_shocks and declaration.simulator is None for term, declaration in parts):
        obstacles.append("a component of your own has a covariance but no shocks")
    n = len(design.variables)
    columns = (design.waves - bound.grid.periods[0]) * n + np.arange(len(design.waves)) % n
    if not obstacles:
        streams = [
            Stream(kind, response, 1000 * term + column, bound.parts[term])
            for term, (kind, form) in enumerate(zip(kinds, forms, strict=True))
            if form is not None
            for column, response in enumerate(_responses(form, columns))
        ]
    elif bound.has_simulators:
        raise JaxcovError(f"Nothing can be drawn here, because {'; '.join(obstacles)}.")
    elif all(isinstance(kind, Normal) for kind in kinds):
        streams = [Stream(Normal(), _factors(truth), label=0)]
    else:
        raise JaxcovError(
            f"Only normal shocks can be drawn here, because {'; '.join(obstacles)}. Use normal "
            f"shocks, or change the model or its values. {admissible_remedy()}"
        )
    averaging = design.observed[2]
    unchanged = design.span == 1 and averaging.shape[0] == averaging.shape[1]
    simulators = tuple(_simulators(truth, columns))
    return Process(tuple(streams), simulators, None if unchanged else averaging, design.total)


def _simulators(truth: Truth, columns: np.ndarray) -> Iterator[Simulator]:
    bound, values = truth.bound, truth.bound.values(truth.x)
    for number, declaration in enumerate(bound.declarations):
        if (term := declaration.simulator) is NotImplemented:
            raise JaxcovError(
                f"The part {declaration.part} has a simulate method, which draws one variable. "
                "Leave out the others and its on, or remove that method to draw it as normal."
            )
        if term is not None:
            for slot in (s for s in declaration.slots if not s.lower <= values[s.name] <= s.upper):
                raise JaxcovError(
                    f"{slot.name} must lie in {slot.lower:g}:{slot.upper:g}. Change it."
                )
            params = {name: np.array(values[declaration.prefix + name]) for name in term.names}
            yield Simulator(
                term, params, bound.grid.experience, columns, 1000 * number, declaration.part
            )


@compiling.kernel
def _state_spaces(kernel: Kernel, x: AnyArray) -> list[StateSpace | None]:
    return kernel.state_spaces(x)


def _responses(form: StateSpace, waves: np.ndarray) -> Iterator[np.ndarray]:
    for shock in responses(form, waves):
        with np.errstate(over="ignore", invalid="ignore"):
            require_finite(shock.effect**2)
        yield shock.standardized


def _factors(truth: Truth) -> np.ndarray:
    responses = np.zeros_like(truth.covariances)
    for response, covariance, reach in zip(
        responses, truth.covariances, truth.design.reach, strict=True
    ):
        own = np.ix_(reach, reach)
        response[own] = truth.root(covariance[own]).T
    return responses
