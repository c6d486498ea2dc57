"""The facts that simulated moments match, with their values in a panel or from a file.

`panel_targets` gives a panel's, with their sampling variance. `target_values` gives only values,
as on redrawn people. `simulated.py` gives them inside a kernel. All go through `NamedFacts`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from jaxcov.data.histories import People
from jaxcov.errors import JaxcovError, listing, option
from jaxcov.facts.named_facts import NamedFacts
from jaxcov.facts.names import Fact, exists, parsed, require_distinct, usual_targets
from jaxcov.moments.panel_variance import PanelVariance, measure
from jaxcov.moments.statistic import values_in

# A fact with less sampling variance than this is a constant, up to rounding.
_LEAST_VARIANCE = 1e-24
_FEWEST_UNITS = 3


@dataclass(frozen=True, eq=False)
class Targets:
    """Facts with the values that a fit should match."""

    facts: tuple[Fact, ...]
    values: Float[np.ndarray, " targets"]
    cov: Float[np.ndarray, "targets targets"] | None  # None if they came with no standard errors
    # Only targets from a panel have these two.
    n: Int[np.ndarray, " targets"] | None = None  # people, or clusters of them
    sampling: PanelVariance | None = None  # a `SamplingVariance`, whose `omega()` is `cov`

    @property
    def names(self) -> list[str]:
        return [str(fact) for fact in self.facts]

    @property
    def errors(self) -> Float[np.ndarray, " targets"]:
        """The standard errors, or NaN."""
        if self.cov is None:
            return np.full(len(self.values), np.nan)
        return np.sqrt(np.diag(self.cov))

    @property
    def units(self) -> Float[np.ndarray, " targets"]:
        """What each gap is measured in: the target's standard error or, with none, its size."""
        return np.abs(self.values) if self.cov is None else self.errors

    @property
    def variance(self) -> float:
        """The variance of y, as nearly as these targets tell it."""
        is_variance = [fact.stem in ("var", "var_change", "cov") for fact in self.facts]
        largest = float(np.abs(self.values[is_variance]).max(initial=0))
        return largest if largest else 1.0


def panel_targets(
    people: People, names: Sequence[str] | None, with_gaps: bool
) -> tuple[Targets, list[str]]:
    """Measure the named targets in a panel, or with None, the usual ones for each variable.

    A named target that the panel cannot give is refused. A usual one is left out, and its name is
    returned beside the targets.
    """
    outline = people.outline
    if outline.variables.level_waves is not None:
        raise JaxcovError(
            f"Facts are taken from levels, not {option('already_differenced', True)}."
        )
    facts = parsed(usual_targets(outline, with_gaps) if names is None else names)
    for fact in facts:
        fact.position_in(outline.variables.names)
    if len(outline.variables) == 1:
        require_distinct([fact._replace(variable=None) for fact in facts])

    waves = np.unique(outline.waves).astype(np.int64)
    possible = [fact for fact in facts if exists(fact, waves)]
    targets = _usable_targets(people, possible) if possible else None
    found = () if targets is None else targets.facts
    lacking = [str(fact) for fact in facts if fact not in found]
    if targets is None or (lacking and names is not None):
        raise JaxcovError(
            f"The panel cannot produce the target {listing(lacking)}, with an error. Leave it out."
        )
    return targets, lacking


def _usable_targets(people: People, facts: Sequence[Fact]) -> Targets | None:
    """Measure these facts, and keep those that have a value and a standard error."""
    statistic = NamedFacts.of(people, facts)
    values, sums, sampling = measure(people, statistic)
    n = statistic.counts(sums)
    cov = sampling.omega()
    usable = np.isfinite(values) & (np.diag(cov) > _LEAST_VARIANCE) & (n >= _FEWEST_UNITS)
    if not usable.any():
        return None
    kept = tuple(fact for fact, is_usable in zip(facts, usable, strict=True) if is_usable)
    if not usable.all():
        sampling = PanelVariance(people, replace(statistic, facts=kept), sampling.linear, len(kept))
    return Targets(kept, values[usable], cov[np.ix_(usable, usable)], n[usable], sampling)


def target_values(people: People, facts: Sequence[Fact]) -> Float[np.ndarray, " targets"]:
    """Take these facts afresh, ranks and quantiles included, with no standard errors.

    For a bootstrap replicate, call `target_values(redrawn(people, counts), targets.facts)`. A fact
    that nobody is left for is NaN.
    """
    return values_in(people, NamedFacts.of(people, facts))
