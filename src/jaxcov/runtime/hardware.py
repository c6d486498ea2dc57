"""Sizes of work, from the device that will run it.

A kernel must get them as static arguments, since its cached trace knows nothing of this module.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from jax import Device

from jaxcov.errors import JaxcovError
from jaxcov.runtime.memory import GB, SHARE_OF_A_STEP, budget, chosen_budget, require_memory
from jaxcov.runtime.precision import current_device

_SMALL_CARD = 8 * GB  # assumed of a card that does not tell its memory, unless a budget is set


class Hardware(NamedTuple):
    """What the sizes of work depend on."""

    card_bytes: int | None  # None for a CPU

    @classmethod
    def of(cls, device: Device) -> "Hardware":
        if device.platform == "cpu":
            return cls(None)
        # Some of JAX's allocators keep no statistics.
        statistics = device.memory_stats() or {}
        return cls(statistics.get("bytes_limit") or chosen_budget() or _SMALL_CARD)


_assumed: ContextVar[Hardware | None] = ContextVar("assumed", default=None)


@contextmanager
def sized_for(hardware: Hardware) -> Iterator[None]:
    """Size the work within for a device that need not be the default, or in this process."""
    token = _assumed.set(hardware)
    try:
        yield
    finally:
        _assumed.reset(token)


def _card_bytes() -> int | None:
    hardware = _assumed.get()
    if hardware is None:
        hardware = Hardware.of(current_device())
    return hardware.card_bytes


def on_cpu() -> bool:
    return _card_bytes() is None


def device_bytes() -> int:
    """Return all that a job may hold on the device."""
    card = _card_bytes()
    return budget() if card is None else card


def working_bytes(on_cpu: float) -> float:
    """Return what one step should work on: what suits a CPU's caches, or a share of the card."""
    card = _card_bytes()
    if card is None:
        return min(on_cpu, budget() * SHARE_OF_A_STEP)
    return card * SHARE_OF_A_STEP


def at_a_time(bytes_each: float, *, on_cpu: float, most: int) -> int:
    """Return how many items one step should work on: from 1 to `most`."""
    that_fit = working_bytes(on_cpu) // max(bytes_each, 1)
    return int(max(1, min(most, that_fit)))


def require_device_memory(n_bytes: float, job: str, remedy: str) -> None:
    card = _card_bytes()
    if card is None:
        require_memory(n_bytes, job, remedy)
    elif n_bytes > card:
        raise JaxcovError(
            f"{job} needs about {n_bytes / GB:.3g} GB, but the GPU has {card / GB:.3g} GB. "
            f"{remedy}, or run it on the CPU."
        )
