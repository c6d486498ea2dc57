"""A person's place in a spell of observations, as covariates that need no column."""

import numpy as np
from jaxtyping import Bool, Int

PLACES = ("spell_first", "spell_last", "before_gap", "after_gap", "beside_gap", "spell_edge")


def place_in_spell(
    name: str,
    observed: Bool[np.ndarray, "people columns"],
    waves: Int[np.ndarray, " columns"],
    periods: Int[np.ndarray, " periods"],
) -> Bool[np.ndarray, "people periods"]:
    """Mark the periods in which each person is at the place `name`.

    A person is seen in a wave if any variable is. The panel's own first and last waves cut spells
    short, and so are the edge of none.
    """
    dates, first_columns = np.unique(waves, return_index=True)
    seen = np.logical_or.reduceat(observed, first_columns, axis=1)
    was_seen = np.pad(seen[:, :-1], ((0, 0), (1, 0)), constant_values=True)
    will_be_seen = np.pad(seen[:, 1:], ((0, 0), (0, 1)), constant_values=True)
    starts = seen & ~was_seen
    ends = seen & ~will_be_seen
    so_far = seen.cumsum(axis=1)
    is_first = so_far == 1
    is_last = so_far == so_far[:, -1:]
    by_name = {
        "spell_first": starts & is_first,
        "spell_last": ends & is_last,
        "before_gap": ends & ~is_last,
        "after_gap": starts & ~is_first,
        "beside_gap": (ends & ~is_last) | (starts & ~is_first),
        "spell_edge": starts | ends,
    }
    marks = np.zeros((len(seen), len(periods)), bool)
    marks[:, np.searchsorted(periods, dates)] = by_name[name]
    return marks
