"""Tells a user's function by what it computes.

Its name and its source can both stay the same while a helper or a global that it reads changes. The
program that JAX traces from it holds all of those.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxcov.errors import JaxcovError
from jaxcov.runtime.precision import in_float64

_ADDRESS = re.compile(r"0x[0-9a-f]+| at \S+:\d+")  # in memory, or in a source file


@dataclass(frozen=True)
class Program:
    """A Python function, wrapped so that JAX compiles it once however often it is built anew.

    JAX reuses a compiled kernel only if its static arguments are equal, and no two closures are.
    Two programs are equal if they compute the same, which their traced `code` shows.
    """

    code: str
    run: Callable[..., Any] = field(compare=False, repr=False)

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Program":
        """Wrap a function that takes arguments of these shapes."""
        return cls(traced_code(function, *arguments), function)


def is_users(component: object) -> bool:
    """Whether a component's class was written outside this package."""
    return not type(component).__module__.startswith("jaxcov.")


@in_float64
def traced_code(function: Callable[..., Any], *arguments: Any) -> str:
    """Give a digest of the program for arguments of these shapes.

    The angle brackets keep a kernel that holds it from being looked up by name in the cache.
    """
    # A new function each time, since JAX remembers the trace of one that it has seen.
    program, _, _ = eqx.filter_make_jaxpr(lambda *given: function(*given))(*arguments)
    digest = hashlib.sha256(_ADDRESS.sub("", str(program)).encode())
    for constant in _constants(program):  # the text leaves their values out
        if jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        if not isinstance(constant, jax.core.Tracer):
            digest.update(np.asarray(constant).tobytes())
    return f"<{digest.hexdigest()[:32]}>"


@dataclass(frozen=True)
class UserFunction:
    """A user's function as a kernel's static argument. Two are equal if they compute the same."""

    code: str
    name: str = field(compare=False)  # with which a message begins
    function: Callable[..., Any] = field(compare=False, repr=False)

    @classmethod
    def of(cls, name: str, function: Callable[..., Any], *arguments: Any) -> "UserFunction":
        """Trace it for arguments of these shapes, which are the only ones that it will take."""
        try:
            return cls(traced_code(function, *_shapes(arguments)), name, function)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise JaxcovError(
                f"{name} must be a JAX function. Write jax.numpy for numpy, and jnp.where for an "
                f"if or a mask. JAX says: {str(error).splitlines()[0]}"
            ) from error

    def __call__(self, *arguments: Any) -> Any:
        require_unchanged(self.name, self.code, traced_code(self.function, *_shapes(arguments)))
        return self.function(*arguments)


def _shapes(arrays: tuple[Any, ...]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]


def _constants(item: Any) -> Iterator[Any]:
    """Yield the constants of a traced program, and of the loops and functions within it.

    `item` may be any parameter of an operation. Only programs, and lists of them, have constants.
    """
    if isinstance(item, tuple | list):
        for each in item:
            yield from _constants(each)
    elif hasattr(item, "eqns"):
        yield from getattr(item, "consts", ())
        program = getattr(item, "jaxpr", item)
        operands = list(program.outvars)
        for operation in program.eqns:
            operands += operation.invars
        for operand in operands:
            if hasattr(operand, "val"):  # it is a literal, not a variable
                yield operand.val
        for operation in program.eqns:
            yield from _constants(list(operation.params.values()))


def require_unchanged(name: str, then: str, now: str) -> None:
    """Refuse a changed digest. Later work must use the code that was fitted, under its key."""
    if now != then:
        raise JaxcovError(
            f"{name} no longer computes what it did when this work began. Its "
            "code, or a value that it reads, has changed, or differs on a worker. Start again."
        )
