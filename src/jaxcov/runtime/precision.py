"""Double precision and the device for our own work, without touching the caller's settings."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def in_float64(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """Run `function` with 64-bit JAX. The setting is per thread, so workers need this too."""

    @functools.wraps(function)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Value:
        with (
            jax.enable_x64(True),
            jax.threefry_partitionable(True),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return wrapped


def current_device() -> jax.Device:
    """Return the device on which JAX would now put a new array."""
    chosen = getattr(jax.config, "jax_default_device", None)  # a device, a platform or None
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
