"""The mean of a polynomial in a model's values, as a weighted sum of products of cumulants.

The mean of a product of factors is a sum over the partitions of those factors, of the product of
each part's joint cumulant. Factors have the mean 0, so no part is a single one. With normal shocks
only pairs are left, which is Isserlis's theorem.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxcov.facts.own_moments import column_of
from jaxcov.facts.polynomials import Factor, Polynomial
from jaxcov.facts.target_groups import Columns
from jaxcov.runtime.arrays import AnyArray
from jaxcov.smm.cumulants import Factors, Wanted

_Part = tuple[Factor, ...]
Shares = Float[np.ndarray, "strata dates"]  # of one moment's weight


@cache
def _partitions(factors: _Part, sizes: frozenset[int]) -> Counter[tuple[_Part, ...]]:
    """Count the ways to split factors into parts of these sizes. Some factors may be the same."""
    if not factors:
        return Counter({(): 1})
    first, *rest = factors
    found: Counter[tuple[_Part, ...]] = Counter()
    for size in sizes:
        for chosen in combinations(range(len(rest)), size - 1):
            part = (first, *(rest[i] for i in chosen))
            left = tuple(factor for i, factor in enumerate(rest) if i not in chosen)
            for others, count in _partitions(left, sizes).items():
                found[tuple(sorted((part, *others)))] += count
    return found


class Monomials(NamedTuple):
    """One product of cumulants in one mean, at each stratum and date with any weight."""

    mean: int
    weights: Float[np.ndarray, " places"]
    parts: list[Int[np.ndarray, "places 1+order"]]  # the stratum, and the numbers of the factors


class Expansion:
    """Writes out means as products of cumulants, and numbers the factors that those are of."""

    def __init__(self, columns: Columns, sizes: frozenset[int]) -> None:
        self.columns = columns
        self.sizes = sizes
        self.numbers: dict[tuple, int] = {}  # by a factor's columns and weights

    def monomials(
        self, mean: int, polynomial: Polynomial, dates: Int[np.ndarray, " dates"], shares: Shares
    ) -> Iterator[Monomials]:
        stratum, date = np.nonzero(shares)
        for factors, coefficient in polynomial.items():
            number = {factor: self._numbered(factor, dates)[date] for factor in set(factors)}
            for partition, count in _partitions(factors, self.sizes).items():
                sorted_parts = [
                    np.sort([number[each] for each in part], axis=0) for part in partition
                ]
                parts = [np.column_stack([stratum, *part]) for part in sorted_parts]
                yield Monomials(mean, count * coefficient * shares[stratum, date], parts)

    def _numbered(
        self, factor: Factor, dates: Int[np.ndarray, " dates"]
    ) -> Int[np.ndarray, " dates"]:
        places = np.array([column_of(value, dates, self.columns) for value, _ in factor])
        weights = [weight for _, weight in factor]
        keys = [tuple(zip(own, weights, strict=True)) for own in places.T.tolist()]
        return np.array([self.numbers.setdefault(key, len(self.numbers)) for key in keys])

    def factors(self, operator: Float[np.ndarray, "waves observed"]) -> Factors:
        """`operator` leads from the model's values to the panel's, which may be changes."""
        matrix = np.zeros((max(len(self.numbers), 1), operator.shape[1]))
        for key, number in self.numbers.items():
            for column, weight in key:
                matrix[number, column] += weight
        return Factors.of(matrix @ operator.T)


class Products(NamedTuple):
    """Weighted products of the entries of a list: a 1, and then the cumulants of each order."""

    mean: Int[AnyArray, " products"]  # that each adds to; ascending
    entries: Int[AnyArray, "parts products"]
    weights: Float[AnyArray, " products"]


def listed(monomials: list[Monomials]) -> tuple[list[Wanted], Products]:
    """List the distinct cumulants of each order, and say which of them each product multiplies."""
    sizes = [len(each.weights) for each in monomials]
    entries = np.zeros((max(len(each.parts) for each in monomials), sum(sizes)), np.int32)
    by_order = defaultdict(list)
    for each, end in zip(monomials, np.cumsum(sizes), strict=True):
        for row, part in enumerate(each.parts):
            by_order[part.shape[1]].append((entries[row, end - len(part) : end], part))
    wanted: list[Wanted] = []
    for order in sorted(by_order):
        places, parts = zip(*by_order[order], strict=True)
        distinct, position = np.unique(np.concatenate(parts), axis=0, return_inverse=True)
        first = 1 + sum(map(len, wanted))
        edges = np.cumsum([len(part) for part in parts])[:-1]
        for place, own in zip(places, np.split(position.ravel(), edges), strict=True):
            place[:] = first + own
        wanted.append(distinct)
    mean = np.repeat([each.mean for each in monomials], sizes)
    return wanted, Products(mean, entries, np.concatenate([each.weights for each in monomials]))


def merged(
    wanted: list[Wanted], products: Products, copies: list[Int[np.ndarray, " cumulants"]]
) -> tuple[list[Wanted], Products]:
    """Keep one of the cumulants that `copies` numbers alike, and add up what is then the same."""
    kept: list[Wanted] = []
    new_entries = [np.zeros(1, int)]
    for cumulants, number in zip(wanted, copies, strict=True):
        new_entries.append(1 + sum(map(len, kept)) + number)
        _, first = np.unique(number, return_index=True)
        kept.append(cumulants[first])
    entries = np.sort(np.concatenate(new_entries)[products.entries], axis=0)
    distinct, position = np.unique([products.mean, *entries], axis=1, return_inverse=True)
    return kept, Products(
        distinct[0], distinct[1:], np.bincount(position.ravel(), products.weights)
    )
