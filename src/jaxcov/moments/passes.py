"""How sums are added up: over the parts of a panel, over blocks of people, and within clusters.

A *part* is one `Histories` that `People.map` hands out, here or on a Dask worker. A *block* is as
many of a part's people as fit the processor's cache. A *unit* is a cluster, or else a person.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce
from typing import TypeVar, cast

import numpy as np
from jaxtyping import Float, Int

from jaxcov.moments.strata import sampling_units
from jaxcov.people.histories import Histories, People
from jaxcov.tables.blocks import add

_Value = TypeVar("_Value")
Positions = Int[np.ndarray, " people"]  # rows of a part

# Half a megabyte of earnings, so that the tables made from them stay in the processor's cache.
CELLS_IN_A_BLOCK = 2**16


def total(people: People, work: Callable[[Histories], _Value], title: str) -> _Value:
    """Make one pass over a panel, and add up what `work` gives for each part."""
    return add_all(people.map(work, title))


def add_all(amounts: Iterable[_Value]) -> _Value:
    """Add arrays, or records of arrays. A part with nobody in it gives None, which adds nothing."""
    return cast(_Value, reduce(add, amounts, None))


def whole_units(
    histories: Histories, size: int, people: Positions | None = None
) -> list[Positions]:
    """Cut these people, or everyone, into blocks of about `size` that split no cluster.

    The people come in the order of their units, which `add_by_unit` relies on.
    """
    unit = sampling_units(histories)
    if people is None:
        people = np.arange(len(unit))
    ordered = people[np.argsort(unit[people], kind="stable")]
    ordered_units = unit[ordered]
    edges = np.unique(np.searchsorted(ordered_units, ordered_units[size::size]))
    return [block for block in np.split(ordered, edges) if len(block)]


def add_by_unit(
    table: Float[np.ndarray, "*rows people"], cluster: Int[np.ndarray, " people"] | None
) -> Float[np.ndarray, "*rows units"]:
    """Add up a table within clusters, whose people stand together. None means no clusters."""
    if cluster is None:
        return table
    firsts = np.flatnonzero(np.diff(cluster, prepend=-1))
    return np.add.reduceat(table, firsts, axis=-1)


def clusters_of(histories: Histories, people: Positions) -> Int[np.ndarray, " people"] | None:
    return None if histories.cluster is None else histories.cluster[people]
