"""What stands in for a censored value, and for the product of two values, in a covariance.

Within a band of people, latent earnings at two dates are taken to be jointly normal. Each date's
mean and deviation are from its Tobit model, and z is in those units. The correlation `rho` is from
the Tobit regression of each date on the other, among those whose other date is exact:

    z_b = rho z_a + tau r,    tau^2 = 1 - rho^2,
    score = tau^2 E[rho (1 - r^2) + tau r z_a | data],

averaged over the two directions. That selects only on the regressor, and needs no bivariate
integral. Each person then has a pseudo-value for z, for z^2 and for z_a z_b: its value in the band,
plus the person's influence on that. Three things follow:

- The mean of the pseudo-values over any people, such as one entry cohort, is a Newton step from the
  band's estimate towards their own. So a moment may rest on few people.
- That mean does not move, to first order, with the band's estimates. So standard errors and
  replicates can take those as known.
- Where nothing is censored, each pseudo-value is the value itself.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxcov.moments.passes import Positions, total
from jaxcov.moments.strata import in_blocks, positions_by_label
from jaxcov.people.entry_bands import Marginals
from jaxcov.people.histories import Histories, People
from jaxcov.people.marginals import (
    PRIOR_PEOPLE,
    TITLE,
    Information,
    TobitScores,
    fit_marginals,
    not_converged,
)
from jaxcov.runtime.memory import require_memory
from jaxcov.runtime.threads import map_on_cores
from jaxcov.tables.mills import inverse_mills

_PAIRS_AT_ONCE = 2**21  # of a person and two columns
_BYTES_PER_PAIR = 240  # of a band and two columns: the sums, twice over, and the tables of a step
_MAX_ITERATIONS = 30
# The pseudo-values take one more step, whose error is about the square of this share of tau^2.
_CONVERGED = 0.02
_LARGE_PAIR = 50  # people. The correlations of fewer need not converge, being noisier than that
_LEAST_GAP = 1e-6  # between a correlation and 1 or -1
_MOST_LOST = 0.98  # of the information on a correlation, or a pair of few people could have none

Table = Float[np.ndarray, "*bands columns columns"]  # for a regression of the second on the first
Columns = Int[np.ndarray, " pairs"]


class Standardised(NamedTuple):
    """Some people of one band, in standard units. Nothing is meaningful where they are unseen."""

    band: int
    z: Float[np.ndarray, "columns people"]
    exact: Bool[np.ndarray, "columns people"]
    censored: Bool[np.ndarray, "columns people"]
    first: Float[np.ndarray, "columns people"]  # the pseudo-value of z
    second: Float[np.ndarray, "columns people"]  # that of z^2 - 1


@dataclass(frozen=True, eq=False)
class LatentModel:
    """The bands' estimates, from which any person's pseudo-values follow. It holds no people.

    That of z_a z_b is `rho + on_score score`, plus a term in each date's own two pseudo-values.
    """

    marginals: Marginals
    on_scores: Information  # from a cell's two scores to the pseudo-values of z and z^2 - 1
    rho: Table
    on_score: Table
    on_first: Table  # of the first column; its transpose is for the second
    on_second: Table

    def bands_of(self, histories: Histories) -> Int[np.ndarray, " people"]:
        return self.marginals.bands.of_people(histories.cohort, histories.entry)

    def standardised(
        self, band: int, y: Float[np.ndarray, "people columns"], censored: Bool[np.ndarray, "..."]
    ) -> Standardised:
        exact = ~np.isnan(y) & ~censored
        scores = _scores(self.marginals, band, y, censored)
        first, second = np.einsum(
            "cij,jpc->icp", self.on_scores[band], [scores.first, scores.second], order="C"
        )
        return Standardised(
            band, scores.z.T.copy(), exact.T.copy(), censored.T.copy(), first, second
        )

    def levels(self, people: Standardised) -> Float[np.ndarray, "people columns"]:
        """The pseudo-values of y."""
        return self.marginals.mean[people.band] + self.marginals.std[people.band] * people.first.T

    def excess(
        self, one: Standardised, a: Columns, other: Standardised, b: Columns
    ) -> Float[np.ndarray, "pairs people"]:
        """How far the pseudo-value of y_a y_b exceeds the product of those of y_a and y_b.

        `one` and `other` are the same people, but a derivative moves only one of them.
        """
        band = one.band
        rho = self.rho[band, a, b]
        z_a = one.z[a]
        z_b = other.z[b]
        exact_a = one.exact[a]
        exact_b = other.exact[b]
        score = _exact_score(rho[:, None], 1, z_a * z_a + z_b * z_b, z_a * z_b)
        score *= exact_a & exact_b
        for regressor, limit, is_single in (
            (z_a, z_b, exact_a & other.censored[b]),
            (z_b, z_a, exact_b & one.censored[a]),
        ):
            at = np.flatnonzero(is_single)
            tail = _Tail.of(rho[at // score.shape[1]], regressor.take(at), limit.take(at))
            score.put(at, tail.score / 2)

        first_a = one.first[a]
        excess = rho[:, None] + self.on_score[band, a, b, None] * score
        excess += self.on_first[band, a, b, None] * first_a
        excess += (self.on_first[band, b, a, None] - first_a) * other.first[b]
        excess += self.on_second[band, a, b, None] * one.second[a]
        excess += self.on_second[band, b, a, None] * other.second[b]
        std = self.marginals.std[band]
        excess *= (std[a] * std[b])[:, None]
        return excess


def _scores(
    marginals: Marginals,
    band: int,
    y: Float[np.ndarray, "people columns"],
    censored: Bool[np.ndarray, "people columns"],
) -> TobitScores:
    z = (y - marginals.mean[band]) / marginals.std[band]
    return TobitScores.of(np.nan_to_num(z, copy=False), censored)


def _exact_score(
    rho: np.ndarray, weight: np.ndarray | int, squares: np.ndarray, product: np.ndarray
) -> np.ndarray:
    """The score of exact pairs, from the sums of 1, of z_a^2 + z_b^2 and of z_a z_b."""
    return rho * (1 - rho * rho) * weight - rho * squares + (1 + rho * rho) * product


class _Tail(NamedTuple):
    """Pairs whose first date is exact and whose second is censored, so that r > `limit`."""

    rho: Float[np.ndarray, " pairs"]
    tau: Float[np.ndarray, " pairs"]
    z: Float[np.ndarray, " pairs"]  # at the first date
    limit: Float[np.ndarray, " pairs"]
    mills: Float[np.ndarray, " pairs"]  # E[r]. E[r^2] is 1 + limit * mills

    @classmethod
    def of(cls, rho: np.ndarray, z: np.ndarray, ceiling: np.ndarray) -> _Tail:
        tau = np.sqrt(1 - rho * rho)
        limit = (ceiling - rho * z) / tau
        return cls(rho, tau, z, limit, inverse_mills(limit))

    @property
    def score(self) -> Float[np.ndarray, " pairs"]:
        return self.tau**2 * self.mills * (self.tau * self.z - self.rho * self.limit)

    @property
    def lost(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What censoring takes from the score's response to the intercept, the slope and tau^2.

        It is the covariance, given r > limit, of the score with that of each (Louis 1982).
        """
        rho, tau, z, limit, mills = self
        variance = 1 - mills * (mills - limit)  # of r
        covariance = mills * (1 + limit * (limit - mills))  # of r and r^2
        of_square = 2 + limit * covariance  # the variance of r^2
        intercept = tau * (tau * z * variance - rho * covariance)
        return intercept, z * intercept, (tau * z * covariance - rho * of_square) / 2


class _ExactSums(NamedTuple):
    """Sums by pair of columns that do not depend on the correlation. All but one are weighted."""

    people: Table
    weight: Table
    both_exact: Table
    # Over those whose two values are exact:
    square: Table  # of z at the first date
    product: Table
    # Over those whose first value is censored:
    censored: Table
    censored_first: Table  # of E[z | data]
    censored_square: Table  # of E[z^2 | data]


class _TailSums(NamedTuple):
    """Weighted sums over the `_Tail` of each pair of columns."""

    score: Table
    lost_intercept: Table
    lost_slope: Table
    lost_variance: Table


class _BandPeople(NamedTuple):
    """Some people of one band, in the columns where any of them is seen."""

    band: int
    columns: Int[np.ndarray, " columns"]
    weight: Float[np.ndarray, " people"]
    seen: Bool[np.ndarray, "people columns"]
    censored: Bool[np.ndarray, "people columns"]
    scores: TobitScores

    @classmethod
    def of(
        cls, marginals: Marginals, histories: Histories, band: int, people: Positions
    ) -> _BandPeople:
        assert histories.censored is not None
        y = histories.y[people]
        seen = ~np.isnan(y)
        censored = histories.censored[people]
        # Weights that vary by period are averaged. The pseudo-values' own step makes up for that.
        weight = histories.cell_weights[people].mean(axis=1, where=seen)
        columns = np.flatnonzero(seen.any(axis=0))
        scores = TobitScores(*(x[:, columns] for x in _scores(marginals, band, y, censored)))
        return cls(band, columns, weight, seen[:, columns], censored[:, columns], scores)


def fit_latent_model(people: People) -> LatentModel:
    """Fit each band's marginal distributions, and then its correlations by Newton's method."""
    marginals, on_scores = fit_marginals(people)
    n_bands, n_columns = marginals.mean.shape
    require_memory(
        _BYTES_PER_PAIR * n_bands * n_columns**2,
        f"Allowing for censoring in {n_columns:,} waves and variables",
        "Use fewer of them",
    )
    exact = _ExactSums(*_band_totals(people, _exact_sums, marginals))
    prior = _pooled_correlations(exact)
    rho = np.broadcast_to(prior, exact.weight.shape)
    for _ in range(_MAX_ITERATIONS):
        tails = _TailSums(*_band_totals(people, partial(_tail_sums, rho), marginals))
        response = _response(rho, exact, tails)
        step = _mean_score(rho, prior, exact, tails) / response.product
        # No step takes more than three quarters of the way to 1 or to -1.
        moved = np.clip(rho + step, (rho - 3) / 4, (rho + 3) / 4)
        moved = np.clip(moved, _LEAST_GAP - 1, 1 - _LEAST_GAP)
        if (np.abs(moved - rho) <= _CONVERGED * (1 - rho * rho))[_is_large(exact)].all():
            return _latent_model(marginals, on_scores, rho, response)
        rho = moved
    raise not_converged()


def _band_totals(
    people: People, sums_of: Callable[[_BandPeople], Iterable[Table]], marginals: Marginals
) -> Float[np.ndarray, "sums bands columns columns"]:
    totals = total(people, partial(_by_band, sums_of, marginals), TITLE)
    assert totals is not None
    return totals


def _by_band(
    sums_of: Callable[[_BandPeople], Iterable[Table]], marginals: Marginals, histories: Histories
) -> Float[np.ndarray, "sums bands columns columns"] | None:
    """Add up some tables within each band of one part of a panel."""
    n_bands, n_columns = marginals.mean.shape
    band_of = marginals.bands.of_people(histories.cohort, histories.entry)
    at_once = max(_PAIRS_AT_ONCE // n_columns**2, 1)
    blocks = [
        (band, people)
        for band, members in enumerate(positions_by_label(band_of, n_bands))
        for people in in_blocks(members, at_once)
    ]

    def of_block(block: tuple[int, Positions]) -> tuple[_BandPeople, np.ndarray]:
        people = _BandPeople.of(marginals, histories, *block)
        return people, np.array(list(sums_of(people)))

    totals = None
    for people, tables in map_on_cores(of_block, blocks):
        if totals is None:
            totals = np.zeros((len(tables), n_bands, n_columns, n_columns))
        totals[:, people.band, people.columns[:, None], people.columns] += tables
    return totals


def _exact_sums(people: _BandPeople) -> _ExactSums:
    def cross(a: np.ndarray, b: np.ndarray) -> Table:
        return (people.weight[:, None] * a).T @ b

    seen = 1.0 * people.seen
    censored = 1.0 * people.censored
    exact = seen - censored
    z = people.scores.z * exact
    return _ExactSums(
        people=seen.T @ seen,
        weight=cross(seen, seen),
        both_exact=cross(exact, exact),
        square=cross(z * z, exact),
        product=cross(z, z),
        censored=cross(censored, seen),
        censored_first=cross(censored * people.scores.first, seen),
        censored_square=cross(censored * (people.scores.second + 1), seen),
    )


def _tail_sums(rho: Table, people: _BandPeople) -> _TailSums:
    size = len(people.columns)
    exact = people.seen & ~people.censored
    person, b = np.nonzero(people.censored)
    value, a = np.nonzero(exact[person])
    person = person[value]
    b = b[value]
    z = people.scores.z
    tail = _Tail.of(
        rho[people.band, people.columns[a], people.columns[b]], z[person, a], z[person, b]
    )
    weight = people.weight[person]
    sums = [np.bincount(a * size + b, weight * x, size**2) for x in (tail.score, *tail.lost)]
    return _TailSums(*np.reshape(sums, (-1, size, size)))


def _is_large(exact: _ExactSums) -> Bool[np.ndarray, "bands columns columns"]:
    """The pairs of two columns that have enough people."""
    return (exact.people >= _LARGE_PAIR) & ~np.eye(exact.people.shape[-1], dtype=bool)


def _prior_weight(exact: _ExactSums) -> Table:
    return PRIOR_PEOPLE * np.where(exact.people, exact.weight / np.maximum(exact.people, 1), 1)


def _pooled_correlations(exact: _ExactSums) -> Float[np.ndarray, "columns columns"]:
    """Start from 1 - mean of (z_a - z_b)^2 / 2, over the exact pairs of all bands."""
    gaps = (exact.square + exact.square.mT) / 2 - exact.product
    # One more person, with a correlation of a half, keeps it away from 1.
    one_more = exact.weight.sum() / exact.people.sum()
    rho = 1 - (gaps.sum(axis=0) + one_more / 2) / (exact.both_exact.sum(axis=0) + one_more)
    return np.clip(rho, -0.9, 1 - _LEAST_GAP)


def _mean_score(rho: Table, prior: Table, exact: _ExactSums, tails: _TailSums) -> Table:
    score = _exact_score(rho, exact.both_exact, exact.square + exact.square.mT, exact.product)
    score += (tails.score + tails.score.mT) / 2
    prior_weight = _prior_weight(exact)
    score += prior_weight * _exact_score(rho, 1, np.array(2), prior)
    return score / (exact.weight + prior_weight)


class _Response(NamedTuple):
    """The derivatives of the mean score by the true moments of z."""

    first: Table  # by E[z_a]; its transpose is by E[z_b]
    second: Table  # by E[z_a^2]
    product: Table  # by E[z_a z_b]


def _response(rho: Table, exact: _ExactSums, tails: _TailSums) -> _Response:
    """In one direction, the moments move the regression's three parameters by

    intercept = E[z_b] - rho E[z_a],    slope = E[z_a z_b] - rho E[z_a^2],
    tau^2 = E[z_b^2] - 2 rho E[z_a z_b] + rho^2 E[z_a^2].

    With nothing censored, the score responds to those by 0, tau^2 and -rho.
    """
    tau_squared = 1 - rho * rho
    weight = exact.weight + _prior_weight(exact)
    lost_intercept = (tau_squared * exact.censored_first + tails.lost_intercept) / weight
    lost_slope = (tau_squared * exact.censored_square + tails.lost_slope) / weight
    lost_variance = (tails.lost_variance - rho * exact.censored) / weight

    lost = lost_slope - 2 * rho * lost_variance
    share_lost = (lost + lost.mT) / 2 / (1 + rho * rho)
    limited = _MOST_LOST / np.maximum(share_lost, _MOST_LOST)
    intercept = -limited * lost_intercept
    slope = tau_squared - limited * lost_slope
    variance = -rho - limited * lost_variance
    by_product = slope - 2 * rho * variance
    return _Response(
        first=(intercept.mT - rho * intercept) / 2,
        second=(variance.mT - rho * slope + rho * rho * variance) / 2,
        product=(by_product + by_product.mT) / 2,
    )


def _latent_model(
    marginals: Marginals, on_scores: Information, rho: Table, response: _Response
) -> LatentModel:
    """Solve `score = response x (moments - the band's)` for the moment z_a z_b."""
    itself = np.eye(rho.shape[-1], dtype=bool)  # where that is 1 plus the pseudo-value of z^2 - 1
    return LatentModel(
        marginals=marginals,
        on_scores=on_scores,
        rho=np.where(itself, 1, rho),
        on_score=np.where(itself, 0, 1 / response.product),
        on_first=np.where(itself, 0, -response.first / response.product),
        on_second=np.where(itself, 1 / 2, -response.second / response.product),
    )
