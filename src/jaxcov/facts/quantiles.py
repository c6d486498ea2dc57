"""Quantiles as terms of a family of facts, so that they have standard errors.

They are found beforehand. To first order, each falls by its sparsity, which is one over the
density there, times any rise in the share of values below it (Bahadur 1966).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxcov.facts.distributions import Distribution
from jaxcov.facts.summary import VariableSummary
from jaxcov.runtime.arrays import AnyArray

_Table = Float[AnyArray, "dates people"]


class Quantiles(NamedTuple):
    values: Float[AnyArray, "shares groups"]
    sparsity: Float[np.ndarray, "shares groups"]
    # With a first stage, the same over the `VariableSummary.step`. A quantile on a tie has no
    # sampling error of its own, yet moves one for one with the coefficients.
    smooth_sparsity: Float[np.ndarray, "shares groups"] | None = None

    @classmethod
    def of(
        cls,
        shares: Float[np.ndarray, " shares"],
        groups: Sequence[Distribution],
        summary: VariableSummary,
    ) -> Quantiles:
        """Take the quantiles, and their sparsity, from the distribution in each group.

        The sparsity is a difference quotient of the quantile function. Its width shrinks as
        `n^(-1/3)`, the rate of Hall and Sheather (1988), and stays inside the distribution.
        """
        sizes = [summary.n_observations] if summary.by is None else [each.n for each in groups]
        to_nearer_end = 0.5 - abs(shares - 0.5)
        widths = np.maximum(sizes, 1)[:, None] ** (-1 / 3) * np.sqrt(shares * (1 - shares))
        widths = np.minimum(widths, 0.8 * to_nearer_end)
        around = [
            group.quantiles(np.array([shares - width, shares, shares + width]))
            for group, width in zip(groups, widths, strict=True)
        ]
        low, values, high = np.stack(around, axis=-1)
        sparsity = (high - low) / (2 * widths.T)
        if not summary.outline.controls:
            return cls(values, sparsity)
        step = summary.step
        share_near = np.array(
            [
                group.ranks(own + step) - group.ranks(own - step)
                for group, own in zip(groups, values.T, strict=True)
            ]
        ).T
        return cls(values, sparsity, 2 * step / np.where(share_near > 0, share_near, np.inf))

    @property
    def n_terms(self) -> int:
        return len(self.values) * (1 if self.smooth_sparsity is None else 2)

    def tables(
        self, values: _Table, unmoved: _Table, group: Int[np.ndarray, "dates people"] | int
    ) -> list[Shaped[AnyArray, "dates people"]]:
        """Mark the values up to each quantile. NaN is below none.

        With a first stage, further tables have those that a move of y takes across each.
        """
        limits = [quantile[group] for quantile in self.values]
        below = [values <= limit for limit in limits]
        if self.smooth_sparsity is None:
            return below
        were_below = [unmoved <= limit for limit in limits]
        crossings = [1.0 * now - was for now, was in zip(below, were_below, strict=True)]
        return were_below + crossings

    def moved(self, by: Float[AnyArray, "terms groups"]) -> Float[AnyArray, "shares groups"]:
        """Return the quantiles, with their derivative `by` the `moved_means` of the `tables`."""
        n_shares = len(self.values)
        quantiles = self.values - self.sparsity * by[:n_shares]
        if self.smooth_sparsity is None:
            return quantiles
        return quantiles - self.smooth_sparsity * by[n_shares:]
