"""The right side of a tie, as a function of other parameters by name.

It is text, which runs no code, or a user's JAX function. Ties may read each other.
"""

from __future__ import annotations

import graphlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxcov.errors import JaxcovError
from jaxcov.models.expressions import Expression, names_in, parse_expression
from jaxcov.runtime.arrays import AnyArray

Tie = str | Expression


@dataclass(frozen=True, eq=False)
class Formula:
    """A function of the values that it `reads`, with the `words` that messages call it by."""

    function: Expression
    reads: tuple[str, ...]
    words: str
    is_text: bool = True

    @classmethod
    def of(cls, name: str, tie: Tie, known: Sequence[str] = ()) -> Formula:
        """Read what `name` is tied to. Only `known` names may hold spaces and the like."""
        reads = names_read(tie, known)
        if isinstance(tie, str):
            return cls(parse_expression(tie, [*known, *reads]), reads, tie)
        return cls(partial(_one_number, name, tie), reads, "your function", is_text=False)


def names_read(tie: Tie, known: Sequence[str] = ()) -> tuple[str, ...]:
    """List the names in a text, or those that a function looks up."""
    if isinstance(tie, str):
        return names_in(tie, known)
    asked: dict[str, None] = {}

    def trial(value: Float[Array, ""]) -> AnyArray:
        def look_up(name: str) -> Float[Array, ""]:
            asked[name] = None
            return value

        return tie(_ByName(look_up))

    jax.eval_shape(trial, 1.0)
    return tuple(asked)


def _one_number(name: str, tie: Expression, values: Mapping[str, AnyArray]) -> Float[Array, ""]:
    result = jnp.asarray(tie(values))
    if result.shape:
        raise JaxcovError(
            f"The function for {name} must return one number, not an array of shape {result.shape}."
        )
    return result


class _ByName(Mapping[str, AnyArray]):
    """Values that are worked out when they are looked up."""

    def __init__(self, look_up: Callable[[str], AnyArray]) -> None:
        self._look_up = look_up

    def __getitem__(self, name: str) -> AnyArray:
        return self._look_up(name)

    def __iter__(self) -> Iterator[str]:
        raise JaxcovError('A function in a tie must look each parameter up, as in p["rho"].')

    def __len__(self) -> int:
        return len(list(self))


def in_order(reads: Mapping[str, Collection[str]]) -> list[str]:
    """Put each tied name after those that it reads, and refuse a circle."""
    try:
        order = graphlib.TopologicalSorter(reads).static_order()
        return [name for name in order if name in reads]
    except graphlib.CycleError as error:
        circle = " = ".join(reversed(error.args[1]))
        raise JaxcovError(f"The ties {circle} form a circle. Remove one.") from None


def inputs_of(formulas: Mapping[str, Formula], names: Iterable[str]) -> tuple[str, ...]:
    """List all that these names rest on, through any chain, and that has no formula itself."""
    reached = _reached(formulas, names)
    return tuple(name for name in reached if name not in formulas)


def steps_of(formulas: Mapping[str, Formula], names: Iterable[str]) -> list[str]:
    """List the formulas that it takes to work out these names, each after those that it reads."""
    reached = _reached(formulas, names)
    return in_order({name: formulas[name].reads for name in reached if name in formulas})


def _reached(formulas: Mapping[str, Formula], names: Iterable[str]) -> list[str]:
    reached = list(names)
    for name in reached:  # which grows on the way
        if name in formulas:
            reached += [other for other in formulas[name].reads if other not in reached]
    return reached


def evaluate(
    formulas: Mapping[str, Formula], names: Sequence[str], inputs: Float[Array, " inputs"]
) -> Float[Array, " names"]:
    """Work out these names, from the values of `inputs_of` them."""
    values: dict[str, AnyArray] = dict(zip(inputs_of(formulas, names), inputs, strict=True))
    for name in steps_of(formulas, names):
        values[name] = formulas[name].function(_ByName(values.__getitem__))
    return jnp.stack([jnp.asarray(values[name], inputs.dtype) for name in names])
