"""A number for each id that is the same however a file spells or stores that id."""

import numpy as np
import pandas as pd
from jaxtyping import UInt64

from jaxcov.tables.columns import encode, label, numbers
from jaxcov.tables.roles import Roles
from jaxcov.tables.similar import bare

_DIGITS = 18  # the last ones of a whole number, which always fit in int64
_SKETCH = 256  # hashes, which count ids with a standard error of 1 / sqrt(256), or 6%
_LOW = np.uint64(2**58)  # one hash in 64 is below this


def hashes(labels: pd.Series) -> UInt64[np.ndarray, " rows"]:
    """Each row's hash, which is the same for 7, "7" and "007", and is 0 for a missing label."""
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind == "i":
        values = np.abs(labels.to_numpy(np.int64))
        if values.max(initial=0) >= 10**_DIGITS:
            values %= 10**_DIGITS
        return pd.util.hash_array(values)
    codes, distinct = pd.factorize(labels)
    texts = pd.Series(distinct).astype("string[pyarrow]")
    odd = ~texts.str.fullmatch(r"[A-Za-z0-9_-]*").to_numpy(bool)  # the rest are their own label
    if odd.any():
        texts[odd] = [label(value) for value in distinct[odd].tolist()]
    texts = bare(texts)
    whole = texts.str.fullmatch(r"[+-]?[0-9]*").to_numpy(bool)
    digits = texts[whole].str.lstrip("+-").str[-_DIGITS:].replace("", "0")
    by_label = np.zeros(len(texts), np.uint64)
    by_label[whole] = pd.util.hash_array(digits.astype("int64[pyarrow]").to_numpy(np.int64))
    by_label[~whole] = pd.util.hash_array(texts[~whole].to_numpy(object), categorize=False)
    return np.append(by_label, np.uint64(0))[codes]


def cluster_hashes(roles: Roles, columns: pd.DataFrame) -> UInt64[np.ndarray, " rows"]:
    """For each row of whole people, the hash of the person's cluster, which some rows may lack.

    A person with no cluster in any row gets the hash of their id.
    """
    person, ids = encode(columns[roles.id])
    cluster, labels = encode(columns[str(roles.cluster)])
    placed = (cluster >= 0) & (columns[roles.time].to_numpy() >= 0)
    has_earnings = np.any([~np.isnan(numbers(columns[name])) for name in roles.y], axis=0)
    cluster_of = np.full(len(ids) + 1, -1)  # the last is for rows with no id
    cluster_of[person[placed]] = cluster[placed]
    # As when histories are made, rows with earnings have the last word.
    deciding = placed & has_earnings
    cluster_of[person[deciding]] = cluster[deciding]
    own_cluster = cluster_of[person]
    by_cluster = np.append(hashes(pd.Series(labels)), np.uint64(0))[own_cluster]
    return np.where(own_cluster >= 0, by_cluster, hashes(columns[roles.id]))


def lowest(values: UInt64[np.ndarray, " rows"]) -> UInt64[np.ndarray, " sketch"]:
    """The lowest distinct hashes. Those of several batches tell how many ids they hold."""
    candidates = np.unique(values[values < _LOW])  # far fewer to sort, and usually enough
    if len(candidates) < _SKETCH:
        candidates = np.sort(pd.unique(values))
    return candidates[:_SKETCH]


def estimate_distinct(sketches: list[UInt64[np.ndarray, " sketch"]]) -> float:
    """About how many ids some batches hold, from the `lowest` hashes of each.

    The hashes of n ids are spread evenly below 2**64, so the k-th lowest is near k 2**64 / n.
    """
    least = lowest(np.concatenate(sketches))
    if len(least) < _SKETCH:
        return len(least)
    return _SKETCH * 2.0**64 / float(least[-1])
