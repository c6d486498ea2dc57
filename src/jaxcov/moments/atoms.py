"""A sampling variance that may leave a data centre.

`Omega` by person is spanned by each person's own products, and so gives back every history. Here
the people of each kind are dealt into atoms of at least the threshold, and `Omega` is clustered by
unions of atoms. It then depends only on each atom's count, sums and sums of products, and those
stay the same if an atom's histories are rotated among its people.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError, option
from jaxcov.moments.influence import Influence
from jaxcov.moments.kinds import KindKeys, count_kinds, hides_few_exact, kind_of_people, larger
from jaxcov.moments.strata import sampling_units, unit_numbers
from jaxcov.moments.variance import ROWS_PER_MOMENT, OmegaFactor
from jaxcov.people.histories import Histories, People
from jaxcov.runtime.memory import require_memory

_USUAL_ROWS = 200  # which leave a standard error with a noise of 5%
_MOST_NUMBERS = 5_000_000  # in a factor, to keep its file small
# With clusters: the fewest rows that are worth having.
_FEWEST_ROWS = 10
# The share of people who may be parted from their cluster, since too few of their kind are in its
# row.
_MOST_PARTED = 0.05
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Dealing:
    """Which row of the factor each person adds to. It holds no earnings."""

    n_rows: int
    row_of_unit: Int[np.ndarray, " units"]
    keys: KindKeys
    instead: Int[np.ndarray, "kinds rows"] | None = None  # where each kind's people of a row go

    def __call__(self, histories: Histories) -> Int[np.ndarray, " people"]:
        kind, unit = _kinds_and_units(self.keys, histories)
        row = self.row_of_unit[unit]
        return row if self.instead is None else self.instead[kind, row]


def safe_variance(
    influence: Influence, least: int
) -> tuple[OmegaFactor, Bool[np.ndarray, " moments"]]:
    """Cluster by atom, for people who have been trimmed. Also marks the moments that it covers."""
    size = influence.size
    # Optimal weights need many rows for each moment, where the file has room for them.
    most_rows = max(_USUAL_ROWS, min(ROWS_PER_MOMENT * size, _MOST_NUMBERS // size))
    require_memory(
        64.0 * most_rows * size, f"The covariance of {size:,} moments", "Use fewer moments"
    )
    dealing = deal(influence.people, least, most_rows)
    deviations, shares = influence.by_rows(dealing, dealing.n_rows)
    in_several_rows = np.count_nonzero(shares > 0, axis=0) > 1
    return _corrected(deviations, shares), in_several_rows


def _corrected(
    deviations: Float[np.ndarray, "rows moments"], shares: Float[np.ndarray, "rows moments"]
) -> OmegaFactor:
    """A row with the share w of a moment pulls the mean its way, so shows 1 - w of its variance."""
    rest = np.where(shares < 1 - _ROUNDING, 1 - shares, np.inf)
    rows = deviations / np.sqrt(rest)
    return OmegaFactor.rounded(rows[rows.any(axis=1)])


def deal(people: People, least: int, most_rows: int) -> Dealing:
    """Deal each kind's people into atoms of `least` or more, and the atoms into rows.

    With top-coding the atoms grow until each has as many exact values in a wave, or none.
    """
    size = least
    dealing = _dealt(people, size, most_rows)
    while hides_few_exact(people, least, dealing):
        size = larger(size)
        dealing = _dealt(people, size, most_rows)
    return dealing


def _dealt(people: People, least: int, most_rows: int) -> Dealing:
    keys, counts = count_kinds(people)
    parts = people.map(partial(_kinds_and_units, keys), "Dealing people into atoms")
    kind, unit = map(np.concatenate, zip(*parts, strict=True))
    # Ids often follow region or date of birth. A hash of the numbers deals as if at random.
    hashes = pd.util.hash_array(np.arange(people.outline.n_units))
    shuffled = np.argsort(np.argsort(hashes))
    if people.outline.clustered:
        return _by_cluster(keys, kind, shuffled, unit, least)

    order = np.lexsort((shuffled[unit], kind))
    kind = kind[order]
    first_person = np.cumsum(counts) - counts
    place_in_kind = np.arange(len(kind)) - first_person[kind]
    n_atoms = np.maximum(counts // least, 1)
    first_atom = np.cumsum(n_atoms) - n_atoms
    atom = first_atom[kind] + place_in_kind % n_atoms[kind]
    row_of_unit = np.zeros(len(shuffled), np.int32)
    row_of_unit[unit[order]] = atom % most_rows
    return Dealing(min(int(n_atoms.sum()), most_rows), row_of_unit, keys)


def _kinds_and_units(
    keys: KindKeys, histories: Histories
) -> tuple[Int[np.ndarray, " people"], Int[np.ndarray, " people"]]:
    return kind_of_people(keys, histories), unit_numbers(histories)[sampling_units(histories)]


def _by_cluster(
    keys: KindKeys,
    kind: Int[np.ndarray, " people"],
    shuffled: Int[np.ndarray, " units"],
    unit: Int[np.ndarray, " people"],
    least: int,
) -> Dealing:
    """Whole clusters go to rows, as many rows as leave enough people of each kind in each."""
    # No atom depends on the number of moments, so that all releases share them.
    n_rows = min(_USUAL_ROWS, len(shuffled))
    fewest_rows = max(min(_FEWEST_ROWS, len(shuffled)), 2)
    while n_rows >= fewest_rows:
        row_of_unit = shuffled % n_rows
        cell = kind * n_rows + row_of_unit[unit]
        people = np.bincount(cell, minlength=len(keys) * n_rows).reshape(len(keys), n_rows)
        small = people < least
        if people[small].sum() <= _MOST_PARTED * len(kind):
            largest_row = people.argmax(axis=1)
            instead = np.where(small, largest_row[:, None], np.arange(n_rows))
            return Dealing(n_rows, row_of_unit, keys, instead)
        n_rows -= max(n_rows // 5, 1)
    raise JaxcovError(
        f"Omega by cluster would show sums over fewer than {least} people, since too few clusters "
        f"hold people of each cohort and pattern. Leave out {option('omega')} and take the "
        f"standard errors from a fit to the panel, or leave out {option('cluster')}."
    )
