"""Where likelihoods and samplers run."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax

from jaxcov.runtime.devices import find_devices
from jaxcov.runtime.hardware import Hardware, sized_for
from jaxcov.runtime.precision import current_device


def chosen_device(kind: str | None) -> jax.Device:
    """One of this `kind`. By default it is the caller's `jax.default_device`, or else a CPU.

    The filter takes small steps date by date, steered from the host, and a GPU waits at each.
    """
    if kind is not None:
        return find_devices(kind)[0]
    has_default = getattr(jax.config, "jax_default_device", None)
    platforms = jax.config.values["jax_platforms"] or "cpu"
    if has_default or "cpu" not in platforms:
        return current_device()
    return jax.local_devices(backend="cpu")[0]


@contextmanager
def running_on(device: jax.Device) -> Iterator[None]:
    with jax.default_device(device), sized_for(Hardware.of(device)):
        yield
