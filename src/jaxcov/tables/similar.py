"""Labels that differ only as slips would, found a block at a time."""

from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from jaxcov.doubts import Doubt
from jaxcov.errors import Notice
from jaxcov.tables.blocks import Remark
from jaxcov.tables.columns import count

Labels: TypeAlias = Shaped[np.ndarray, " labels"]  # distinct ones, as numbers or as text

_GROUPED = r"[0-9]{1,3}(?:[,' ][0-9]{3})+"  # with points, it could be a fraction
_SLIPS = "leading or trailing zeros, letter case or punctuation"


def bare(labels: pd.Series) -> pd.Series:
    """Text that is equal for labels that look alike. Such ids or clusters share a block."""
    grouped = labels.str.fullmatch(_GROUPED)
    plain = labels.mask(grouped, labels[grouped].str.replace(r"[^0-9]", "", regex=True))
    plain = plain.str.replace(r"^(-?[0-9]+\.[0-9]*?)0+$", r"\1", regex=True)
    return plain.str.lstrip("0").str.rstrip(".").str.upper().str.lower()


def _alike(labels: Labels) -> tuple[Int[np.ndarray, " alike"], Int[np.ndarray, " alike"]]:
    """The positions of the labels that have a lookalike, and a number that lookalikes share."""
    if labels.dtype != object:
        return np.zeros(0, int), np.zeros(0, int)
    family, _ = pd.factorize(bare(pd.Series(labels, dtype="string[pyarrow]")))
    family_size = np.bincount(family)[family]
    places = np.flatnonzero(family_size > 1)
    _, renumbered = np.unique(family[places], return_inverse=True)
    return places, renumbered


def _n_surplus(family: Int[np.ndarray, " alike"]) -> int:
    """How many labels would go if each family of lookalikes became one."""
    return len(family) - len(np.unique(family))


def lookalikes(labels: Labels, name: str) -> list[Notice]:
    """A warning for categories that look alike, or a doubt if they are words.

    Codes such as 01 and 1 are often distinct, and words such as Male and male are not.
    """
    places, family = _alike(labels)
    if not len(places):
        return []
    [warning] = _kept_apart(name, _n_surplus(family))
    is_word = np.array([any(map(str.isalpha, text)) for text in labels[places]])
    if not is_word.any():
        return [warning]
    in_first_family = family == family[is_word.argmax()]
    one, other, *_ = sorted(labels[places[in_first_family]])
    remedy = f"If {one!r} and {other!r} are the same, spell them alike."
    return [Doubt("similar_labels", warning.message, remedy=remedy)]


def _kept_apart(name: str, n: int) -> list[Notice]:
    if not n:
        return []
    message = (
        f"In column {name!r}, {count(n, 'value')} can be told from another only by {_SLIPS}, and "
        "would be kept apart."
    )
    return [Notice("similar_labels", message)]


def similar_categories(labels: Labels, name: str) -> Remark:
    """One block's categories, to be looked at for lookalikes with those of all other blocks."""
    texts = set(labels) if labels.dtype == object else set()
    return Remark(partial(_among_all_categories, name), texts)


def _among_all_categories(name: str, labels: set[str]) -> list[Notice]:
    return lookalikes(np.array(sorted(labels), dtype=object), name)


def similar_clusters(labels: Labels, name: str) -> Remark:
    """One block's count of clusters that look alike.

    Clusters are too many to bring together, and need not be, since lookalikes share a block.
    """
    _, family = _alike(labels)
    return Remark(partial(_kept_apart, name), _n_surplus(family))


def similar_ids(ids: Labels, present: Bool[np.ndarray, "people waves"], name: str) -> Remark:
    """One block's count of ids that look alike, and of those that never share a wave.

    Lookalikes in the same wave are two people. Those who take turns may well be one.
    """
    places, family = _alike(ids)
    n_present = np.zeros((len(np.unique(family)), present.shape[1]), np.int32)  # families x waves
    np.add.at(n_present, family, present[places])
    in_turns = n_present.max(axis=1, initial=0) == 1
    examples = set()
    if in_turns.any():
        first_family = ids[places[family == in_turns.argmax()]]
        examples = {tuple(first_family[:2])}
    return Remark(partial(_in_turns, name), _n_surplus(family), in_turns.sum(), examples)


def _in_turns(name: str, n: int, in_turns: int, examples: set[tuple[str, str]]) -> list[Notice]:
    """A warning for `n` ids that look like others, or a doubt if most take turns with them."""
    notices = _kept_apart(name, n)
    if 2 * in_turns <= n:
        return notices
    one, other = min(examples)
    remedy = (
        f"{one!r} and {other!r} never occur in the same wave, so they may be one person. Spell "
        "each id alike in all waves."
    )
    return [Doubt("similar_labels", notices[0].message, remedy=remedy)]
