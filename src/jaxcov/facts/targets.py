"""The facts that simulated moments match, with their values in a panel or from a file."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError, Notice, listing, option
from jaxcov.facts.names import Fact, usual_targets
from jaxcov.facts.target_groups import Columns
from jaxcov.facts.target_names import (
    NamedTarget,
    checked,
    fact_of,
    has_dates,
    parsed,
    require_distinct,
)
from jaxcov.facts.target_statistic import TargetStatistic
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.date_pairs import DatePairs, OneCohort
from jaxcov.moments.empirical import compute_moments
from jaxcov.moments.moment_set import MomentSet, Remeasured
from jaxcov.moments.panel_variance import PanelVariance, measure
from jaxcov.moments.sample import Sample
from jaxcov.moments.variance import GivenOmega
from jaxcov.people.histories import People

# A fact with less sampling variance than this is a constant, up to rounding.
_LEAST_VARIANCE = 1e-24
_FEWEST_UNITS = 3


class FactVariance(PanelVariance):
    """Targets are few, so one pass forms their whole `Omega`, for weights and tests alike."""

    def __init__(
        self,
        people: People,
        statistic: TargetStatistic,
        linear: object,
        omega: Float[np.ndarray, "facts facts"] | None = None,
    ) -> None:
        super().__init__(people, statistic, linear, len(statistic.rows))
        self._omega = super().omega() if omega is None else omega

    def omega(self) -> Float[np.ndarray, "facts facts"]:
        return self._omega

    def variances(self) -> Float[np.ndarray, " facts"]:
        return np.diag(self._omega)

    def own_variances(self) -> Float[np.ndarray, " facts"]:
        outline = self.people.outline
        if outline.controls or outline.clustered:
            return super().own_variances()
        return self.variances()

    def of_some(self, keep: Bool[np.ndarray, " facts"]) -> FactVariance:
        assert isinstance(self.statistic, TargetStatistic)
        statistic = self.statistic.of_some(keep)
        return FactVariance(self.people, statistic, self.linear, self._omega[np.ix_(keep, keep)])


@dataclass(frozen=True, eq=False)
class FactMoments(MomentSet):
    """Facts with the values that a fit should match."""

    facts: tuple[NamedTarget, ...]
    values: Float[np.ndarray, " facts"]
    variance: FactVariance | GivenOmega | None  # None if they came with no standard errors
    # The covariances of their panel, or for published facts, the years that are simulated.
    panel: CovarianceSet | OneCohort
    n: Int[np.ndarray, " facts"] | None = None  # people, or clusters of them
    notices: tuple[Notice, ...] = ()
    protected: bool = False

    @classmethod
    def given(
        cls,
        facts: tuple[NamedTarget, ...],
        values: Float[np.ndarray, " facts"],
        std_errors: Float[np.ndarray, " facts"],
        panel: CovarianceSet | OneCohort,
    ) -> FactMoments:
        """From a file, where facts are taken as uncorrelated. Their standard errors may be NaN."""
        variance = None if np.isnan(std_errors).all() else GivenOmega(np.diag(std_errors**2))
        return cls(facts, values, variance, panel)

    @property
    def n_people(self) -> int | None:  # type: ignore[override]
        return self.panel.n_people if isinstance(self.panel, CovarianceSet) else None

    @property
    def n_observations(self) -> int | None:  # type: ignore[override]
        return self.panel.n_observations if isinstance(self.panel, CovarianceSet) else None

    @property
    def n_units(self) -> int | None:  # type: ignore[override]
        return self.panel.n_units if isinstance(self.panel, CovarianceSet) else None

    @property
    def names(self) -> list[str]:
        return [str(fact) for fact in self.facts]

    @cached_property
    def std_errors(self) -> Float[np.ndarray, " facts"]:
        if self.variance is None:
            return np.full(len(self), np.nan)
        return np.sqrt(self.variance.variances())

    @property
    def dates(self) -> DatePairs:
        return self.panel

    @property
    def sample(self) -> Sample | None:
        return self.panel.sample if isinstance(self.panel, CovarianceSet) else None

    @property
    def typical_variance(self) -> float:
        stems = [fact.stem if fact else None for fact in map(fact_of, self.facts)]
        is_variance = [stem in ("var", "var_change", "cov") for stem in stems]
        largest = float(np.abs(self.values[is_variance]).max(initial=0))
        if largest:
            return largest
        return self.panel.typical_variance if isinstance(self.panel, CovarianceSet) else 1.0

    def identity(self) -> list:
        """A function is told by what it computes."""
        return [str(fact) + getattr(fact, "code", "") for fact in self.facts]

    def keep(self, keep: Bool[np.ndarray, " facts"], reason: str) -> FactMoments:
        facts = tuple(compress(self.facts, keep))
        variance: FactVariance | GivenOmega
        if isinstance(self.variance, FactVariance):
            variance = self.variance.of_some(keep)
        else:
            variance = GivenOmega(np.diag(self.std_errors[keep] ** 2))
        message = f"Left out the targets {listing(compress(self.names, ~keep))} {reason}."
        return replace(
            self,
            facts=facts,
            values=self.values[keep],
            variance=variance,
            n=None if self.n is None else self.n[keep],
            notices=(*self.notices, Notice("dropped", message, warning=False)),
        )

    def remeasured(self, people: People) -> Remeasured:
        """Ranks and quantiles are found afresh too."""
        histories = people.in_memory("Taking facts again")  # so that they are drawn only once
        statistic = TargetStatistic.of(histories, self.facts)
        values, sums, variance = measure(histories, statistic)
        exist = np.isfinite(values)
        return Remeasured(np.where(exist, values, 0), statistic.counts(sums) * exist, variance)

    def labels(self) -> pd.Index:
        return pd.Index(self.names, name="fact")

    def beside(self, fitted: Float[np.ndarray, " facts"]) -> pd.DataFrame:
        columns = {"fact": self.names, "target": self.values, "std_error": self.std_errors}
        return pd.DataFrame(columns).assign(fitted=fitted)

    def describe(self) -> str:
        return f"{len(self)} targets"

    def describe_sample(self) -> str:
        if isinstance(self.panel, CovarianceSet):
            return self.panel.describe_sample()
        return "none; the targets were given"


def measured_table(people: People, targets: object) -> pd.DataFrame:
    """Give each target's value and standard error, in the columns that a file of targets has."""
    is_one = isinstance(targets, str) or not isinstance(targets, Iterable)
    given = [targets] if is_one else list(targets)  # type: ignore[call-overload]
    found = panel_targets(compute_moments(people), given, with_gaps=False)
    columns = {"fact": found.names, "value": found.values, "std_error": found.std_errors}
    return pd.DataFrame(columns).assign(n=found.n)


def panel_targets(
    covariances: CovarianceSet, names: Sequence[object] | None, with_gaps: bool
) -> FactMoments:
    """Measure the named targets, or with None the usual ones, in the panel behind `covariances`.

    A named target that the panel cannot give is refused. A usual one is left out, with a note.
    """
    people = covariances.known_people("Taking facts")
    outline = people.outline
    if outline.n_censored:
        raise JaxcovError(
            "Facts and moments of your own would take the censored values for real ones. Match "
            "covariances, which allow for the ceiling, or impute those values first."
        )
    columns = Columns.of(outline)
    given = parsed(usual_targets(outline, with_gaps) if names is None else names)
    facts = [checked(target, columns) for target in given]
    if outline.variables.level_waves is not None and any(map(fact_of, facts)):
        raise JaxcovError(
            f"Facts are taken from levels, not {option('already_differenced', True)}. Write "
            "moments of your own, such as var(y), in which y is the change."
        )
    if len(outline.variables) == 1:
        require_distinct([fact._replace(variable=None) for fact in facts if isinstance(fact, Fact)])

    possible = [fact for fact in facts if has_dates(fact, columns)]
    targets = _usable_targets(covariances, people, possible) if possible else None
    found = () if targets is None else targets.facts
    lacking = [str(fact) for fact in facts if fact not in found]
    if targets is None or (lacking and names is not None):
        raise JaxcovError(
            f"The panel cannot produce the target {listing(lacking)}, with a standard error. That "
            f"takes {_FEWEST_UNITS} people or clusters with all its dates, and values that are "
            "finite and vary. Leave it out."
        )
    notices = list(outline.notices)
    if lacking:
        message = f"Left out the usual targets that this panel cannot give: {listing(lacking)}."
        notices.append(Notice("dropped", message, warning=False))
    return replace(targets, notices=tuple(notices))


def _usable_targets(
    covariances: CovarianceSet, people: People, facts: Sequence[NamedTarget]
) -> FactMoments | None:
    """Measure these facts, and keep those that have a value and a standard error."""
    statistic = TargetStatistic.of(people, facts)
    if not statistic.parts:
        return None
    values, sums, measured = measure(people, statistic)
    variance = FactVariance(people, statistic, measured.linear)
    n = statistic.counts(sums)
    every = FactMoments(tuple(facts), values, variance, covariances, n)
    usable = np.isfinite(values) & (every.std_errors**2 > _LEAST_VARIANCE) & (n >= _FEWEST_UNITS)
    if not usable.any():
        return None
    return every if usable.all() else every.keep(usable, "as they have no standard error")
