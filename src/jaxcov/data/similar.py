"""Labels that differ only as slips would, found a block at a time."""

from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxcov.data.blocks import Remark
from jaxcov.data.columns import count
from jaxcov.doubts import Doubt
from jaxcov.errors import Notice

_GROUPED = r"[0-9]{1,3}(?:[,' ][0-9]{3})+"  # with points, it could be a fraction
_SLIPS = "leading or trailing zeros, letter case or punctuation"


def bare(labels: pd.Series) -> pd.Series:
    """Text that is equal for labels that look alike. Such ids or clusters share a block."""
    grouped = labels.str.fullmatch(_GROUPED)
    plain = labels.mask(grouped, labels[grouped].str.replace(r"[^0-9]", "", regex=True))
    plain = plain.str.replace(r"^(-?[0-9]+\.[0-9]*?)0+$", r"\1", regex=True)
    return plain.str.lstrip("0").str.rstrip(".").str.upper().str.lower()


def _alike(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the labels that have a lookalike, and a number that lookalikes share."""
    if labels.dtype != object:
        return np.zeros(0, int), np.zeros(0, int)
    family = pd.factorize(bare(pd.Series(labels, dtype="string[pyarrow]")))[0]
    places = np.flatnonzero(np.bincount(family)[family] > 1)
    return places, np.unique(family[places], return_inverse=True)[1]


def lookalikes(labels: np.ndarray, name: str) -> list[Notice]:
    """For categories. Codes such as 01 and 1 are often distinct, and words such as Male are not."""
    places, family = _alike(labels)
    if not len(places):
        return []
    notice = _kept_apart(name, len(places) - family.max() - 1)
    words = np.array([any(map(str.isalpha, text)) for text in labels[places]])
    if not words.any():
        return notice
    one, other, *_ = sorted(labels[places[family == family[words.argmax()]]])
    remedy = f"If {one!r} and {other!r} are the same, spell them alike."
    return [Doubt("similar_labels", notice[0].message, remedy=remedy)]


def _kept_apart(name: str, n: int) -> list[Notice]:
    message = (
        f"In column {name!r}, {count(n, 'value')} can be told from another only by {_SLIPS}, and "
        "would be kept apart."
    )
    return [Notice("similar_labels", message)] if n else []


def similar_categories(labels: np.ndarray, name: str) -> Remark:
    return Remark(partial(_word, name), set(labels) if labels.dtype == object else set())


def _word(name: str, labels: set[str]) -> list[Notice]:
    return lookalikes(np.array(sorted(labels), dtype=object), name)


def similar_clusters(labels: np.ndarray, name: str) -> Remark:
    """They are too many to bring together, and need not be, since lookalikes share a block."""
    places, family = _alike(labels)
    return Remark(partial(_kept_apart, name), len(places) - len(set(family)))


def similar_ids(ids: np.ndarray, present: Bool[np.ndarray, "people waves"], name: str) -> Remark:
    """Lookalikes in the same wave are two people. Those who take turns may well be one."""
    places, family = _alike(ids)
    rows = np.zeros((len(set(family)), present.shape[1]), np.int32)
    np.add.at(rows, family, present[places])
    in_turns = rows.max(axis=1, initial=0) == 1
    example = set()
    if in_turns.any():
        example = {tuple(ids[places[family == in_turns.argmax()]][:2])}
    return Remark(partial(_in_turns, name), len(places) - len(rows), in_turns.sum(), example)


def _in_turns(name: str, n: int, in_turns: int, examples: set[tuple[str, str]]) -> list[Notice]:
    notices = _kept_apart(name, n)
    if 2 * in_turns <= n:
        return notices
    one, other = min(examples)
    remedy = (
        f"{one!r} and {other!r} never occur in the same wave, so they may be one person. Spell "
        "each id alike in all waves."
    )
    return [Doubt("similar_labels", notices[0].message, remedy=remedy)]
