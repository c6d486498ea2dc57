"""Which of the first stage's coefficients may leave a data centre."""

from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxcov.moments.first_stage import observation_units
from jaxcov.people.histories import FirstStage, Histories, People
from jaxcov.tables.formulas import column_variables, parse_controls

# Sums of random whole numbers below this tell combinations of dummies apart, and are exact.
_MOST_MARK = 2**40


def on_few_people(people: People, stage: FirstStage, least: int) -> Bool[np.ndarray, " controls"]:
    """Mark the terms that a category of under `least` people or clusters has a part in.

    A rare base category shows in the intercept and in every dummy, so a term goes whole.
    """
    made_of = column_variables(parse_controls(stage.all_terms), stage.terms)
    terms = list(dict.fromkeys(frozenset(variables) for variables in made_of if variables))
    # A term's categories are told apart by its own columns, and by those of the terms within it.
    within = np.array([[variables <= term for term in terms] for variables in made_of], bool)
    is_dummy = np.logical_and.reduce(list(people.map(_dummies, "Counting people")))
    counts: Counter[tuple[int, int]] = Counter()
    for own in people.map(partial(_count_categories, within, is_dummy), "Counting people"):
        counts.update(own)

    rare_variables: set[str] = set()
    for (term, _), n in counts.items():
        if n < least:
            rare_variables |= terms[term]
    is_intercept = np.array([not variables for variables in made_of])
    is_rare = np.array([not rare_variables.isdisjoint(variables) for variables in made_of])
    return is_rare | (is_intercept & is_rare.any())


def _dummies(histories: Histories) -> Bool[np.ndarray, " controls"]:
    """Mark the columns that hold only 0, 1 and -1."""
    assert histories.first_stage is not None
    design = histories.first_stage.design
    n_other_values = np.bincount(design.indices, np.abs(design.data) != 1, design.shape[1])
    return n_other_values == 0


def _count_categories(
    within: Bool[np.ndarray, "controls terms"],
    is_dummy: Bool[np.ndarray, " controls"],
    histories: Histories,
) -> dict[tuple[int, int], int]:
    """Count units by term and category.

    A category is a combination of the term's dummies. The units for whom one of its other columns
    is not 0 are a category too, with a negative key.
    """
    assert histories.first_stage is not None
    design = histories.first_stage.design
    unit = observation_units(histories)
    marks = np.random.default_rng(0).integers(1, _MOST_MARK, len(is_dummy)) * is_dummy
    row, column = design.nonzero()
    counts = {}
    for term, in_term in enumerate(within.T):
        combination = np.abs(design @ (marks * in_term)).astype(np.int64)
        is_other = in_term[column] & ~is_dummy[column]
        keys = np.append(combination, -1 - column[is_other])
        units = np.append(unit, unit[row[is_other]])
        pairs = pd.DataFrame({"key": keys, "unit": units}).drop_duplicates()
        for key, n in pairs["key"].value_counts().items():
            counts[term, int(key)] = int(n)
    return counts
