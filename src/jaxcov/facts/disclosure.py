"""Which facts may leave a data centre.

A fact sorts its observations into classes: all in one for a variance, stayers and leavers for
retention, the tails and the rest for a ratio of quantiles. It is released only where each class has
no people, or enough.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxcov.data.histories import People
from jaxcov.facts import families
from jaxcov.facts.families import Changes, Family, Terms
from jaxcov.facts.measuring import Measured, count_units
from jaxcov.facts.sheets import Setting, Sheet

Classes = Callable[[Sheet], Terms]
NUMBERS = ["value", "std_error", "n", "lower", "upper"]


def releasable(
    counts: Int[np.ndarray, "groups classes"], least: int
) -> Bool[np.ndarray, " groups"]:
    """The pooled fact less the groups shown gives the sum of the others, so that must pass too."""
    shown = ~_has_few(counts, least)
    for group in np.argsort(counts.sum(axis=1), kind="stable"):
        # One person may be in several groups, so their largest count is all that is certain.
        if not _has_few(counts[~shown].max(axis=0, initial=0), least):
            break
        shown[group] = False
    return shown


def _has_few(counts: np.ndarray, least: int) -> np.ndarray:
    return np.asarray(((counts > 0) & (counts < least)).any(axis=-1))


def hidden(
    people: People, setting: Setting, each: Sequence[Family], found: Measured, least: int
) -> Measured:
    """With NaN for the facts of `each` that may not be released."""
    finer = {name: classes for family in each for name, classes in _classes(family).items()}
    distinct = list(dict.fromkeys(finer.values()))
    counts = dict(zip(distinct, count_units(people, setting, distinct), strict=True))
    values = found.values.copy()
    for column, name in enumerate(found.names):
        behind = counts[finer[name]] if name in finer else found.n[:, [column]]
        values[~releasable(behind, least), column] = np.nan
    return found._replace(values=values)


def hidden_transitions(
    people: People, setting: Setting, origins: Sequence[Family], found: Measured, least: int
) -> Measured:
    """A matrix goes whole or not at all, since its rows and its columns have known sums."""
    counts = count_units(people, setting, [origin.terms for origin in origins])
    shown = releasable(np.hstack(counts), least)
    return found._replace(values=np.where(shown[:, None], found.values, np.nan))


def _classes(family: Family) -> dict[str, Classes]:
    """For those of its facts that have more than one."""
    match family:
        case Changes(lag=lag):
            sizes = partial(_sizes_of_change, family)
            return {f"within_{bound}[{lag}]": sizes for bound in families.WITHIN} | {
                f"kelley_change[{lag}]": partial(_tails, family, 0.1),
                f"crow_change[{lag}]": partial(_tails, family, 0.025),
            }
        case families.Retention():
            return {"retention": partial(_with_and_without, family)}
        case families.Gaps(again=again):
            name = "no_earnings_again" if again else "no_earnings"
            return {name: partial(_with_and_without, family)}
        case families.Leavers():
            return dict.fromkeys(["leaver_rank", "leaver_spread"], partial(_leavers, family))
    return {}


def _with_and_without(share: Family, sheet: Sheet) -> Terms:
    terms = share.terms(sheet)
    everyone, those = terms.tables
    return terms._replace(tables=[those, everyone & ~those])


def _leavers(family: Family, sheet: Sheet) -> Terms:
    terms = family.terms(sheet)
    leaves, _, _, stays, _, _ = terms.tables
    return terms._replace(tables=[leaves, stays])


def _sizes_of_change(changes: Changes, sheet: Sheet) -> Terms:
    """The bands between the shares, which follow from them by subtraction."""
    terms = changes.terms(sheet)
    nested = [*terms.tables[Changes.WITHIN_TERMS], terms.tables[0]]
    bands = [wide & ~narrow for narrow, wide in pairwise(nested)]
    return terms._replace(tables=[nested[0], *bands])


def _tails(changes: Changes, share: float, sheet: Sheet) -> Terms:
    terms = changes.terms(sheet)
    at_most = dict(zip(families.SHARES.round(3), terms.tables[Changes.QUANTILE_TERMS], strict=True))
    seen = terms.tables[0]
    return terms._replace(tables=[seen, at_most[share], seen & ~at_most[round(1 - share, 3)]])


def distorted(trimmed: pd.DataFrame, whole: pd.DataFrame) -> Bool[np.ndarray, " rows"]:
    """The rows that the trim has moved by more than their standard error."""
    keys = [name for name in trimmed if name not in NUMBERS]
    before = trimmed[keys].merge(whole[[*keys, "value"]], how="left")["value"].to_numpy()
    moved = np.abs(trimmed["value"].to_numpy() - before)
    return ~(moved <= trimmed["std_error"].to_numpy() + 1e-9)
