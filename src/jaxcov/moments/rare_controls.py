"""The first stage's coefficients that may leave a data centre."""

from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxcov.data.formulas import column_variables, parse_controls
from jaxcov.data.histories import FirstStage, Histories, People
from jaxcov.moments.strata import sampling_units


def on_few_people(people: People, stage: FirstStage, least: int) -> Bool[np.ndarray, " controls"]:
    """Marks the terms that a category of under `least` people or clusters has a part in.

    A rare base category shows in the intercept and in every dummy, so a term goes whole.
    """
    made_of = column_variables(parse_controls(stage.formula), stage.terms)
    terms = list(dict.fromkeys(map(frozenset, filter(None, made_of))))
    # A term's categories are told apart by its own columns, and by those of the terms within it.
    within = np.array([[own <= term for term in terms] for own in made_of], bool)
    is_dummy = np.logical_and.reduce(list(people.map(_dummies, "Counting people")))
    counts: Counter[tuple[int, int]] = Counter()
    for own in people.map(partial(_count, within, is_dummy), "Counting people"):
        counts.update(own)
    rare = {name for (term, _), n in counts.items() if n < least for name in terms[term]}
    return np.array([bool(own & rare if own else rare) for own in made_of])


def _dummies(histories: Histories) -> np.ndarray:
    """The columns that hold only 0, 1 and -1."""
    assert histories.first_stage is not None
    design = histories.first_stage.design
    return np.bincount(design.indices, np.abs(design.data) != 1, design.shape[1]) == 0


def _count(
    within: Bool[np.ndarray, "controls terms"], is_dummy: np.ndarray, histories: Histories
) -> dict[tuple[int, int], int]:
    """The units in each category of each term, and those for whom each column is not 0."""
    assert histories.first_stage is not None
    design = histories.first_stage.design
    unit = sampling_units(histories).repeat((~np.isnan(histories.y)).sum(axis=1))
    # Sums of random whole numbers tell the combinations of dummies apart.
    marks = np.random.default_rng(0).integers(1, 2**40, len(is_dummy)) * is_dummy
    row, column = design.nonzero()
    counts: dict[tuple[int, int], int] = {}
    for term, own in enumerate(within.T):
        categories = np.abs(design @ (marks * own)).astype(np.int64)
        used = own[column] & ~is_dummy[column]
        keys = np.append(categories, -1 - column[used])
        pairs = pd.DataFrame({"key": keys, "unit": np.append(unit, unit[row[used]])})
        sizes = pairs.drop_duplicates()["key"].value_counts()
        counts |= {(term, int(key)): int(n) for key, n in sizes.items()}
    return counts
