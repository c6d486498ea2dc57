"""The memory budget, which sizes blocks and refuses jobs that cannot fit."""

import contextlib
import os

from jaxcov.errors import JaxcovError, as_keyword, current_spelling, option
from jaxcov.runtime.limits import address_space_left, usable_memory

GB = 2**30
# Of the budget, for one step's own arrays. Threads and the data need the rest.
SHARE_OF_A_STEP = 1 / 16
_VARIABLE = "JAXCOV_MEMORY_GB"


def set_budget(gigabytes: float) -> None:
    # Kept in the environment, so that worker processes inherit it.
    os.environ[_VARIABLE] = str(_positive(gigabytes))


def chosen_budget() -> int | None:
    """Return the budget in bytes, if the user has set one."""
    given = os.environ.get(_VARIABLE)
    return int(_positive(given) * GB) if given else None


def budget() -> int:
    """Return the budget in bytes: by default, half of what this process may use."""
    chosen = chosen_budget()
    if chosen is not None:
        return chosen
    return int(min(usable_memory() // 2, address_space_left()))


def require_memory(n_bytes: float, job: str, remedy: str) -> None:
    if n_bytes > budget():
        raise JaxcovError(
            f"{job} needs about {n_bytes / GB:.3g} GB, but the memory budget is "
            f"{budget() / GB:.3g} GB. {remedy}, or raise the budget with {_setting()}."
        )


def how_many(bytes_each: float, *, within: float, most: int) -> int:
    """Return how many items to hold at once: at least 1, and far below the budget."""
    room = min(within, budget() * SHARE_OF_A_STEP)
    that_fit = room // max(bytes_each, 1)
    return int(max(1, min(most, that_fit)))


def _setting() -> str:
    """Spell the option. In Python, it belongs to another function than the one that was called."""
    spelt = option("memory")
    return f"jaxcov.configure({spelt}...)" if current_spelling() is as_keyword else spelt


def _positive(given: float | str) -> float:
    with contextlib.suppress(TypeError, ValueError):
        if 0 < float(given) < float("inf"):
            return float(given)
    raise JaxcovError(f"The memory budget must be a positive number of GB, not {given!r}.")
