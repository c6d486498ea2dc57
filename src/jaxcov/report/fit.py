"""A fit with all that is still known of it: what the public `Result` wraps."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.errors import JaxcovError, announce, option, require_choice
from jaxcov.inference.decomposition import CLOCKS, decompose
from jaxcov.inference.delta import expression_in, function_table
from jaxcov.inference.estimate import Estimate
from jaxcov.inference.findings import Draws, Findings, ScoreSets
from jaxcov.inference.fitting import INTERVALS
from jaxcov.inference.parts import Parts
from jaxcov.inference.score_intervals import function_set, parameter_sets, score_notices
from jaxcov.inference.uncertainty import quantile, with_score_sets
from jaxcov.models.expressions import Expression, as_vector
from jaxcov.moments.suppression import without_counts
from jaxcov.report.record import saved_text


@dataclass(frozen=True, eq=False)
class Fit:
    findings: Findings
    estimate: Estimate | None = None  # of a minimum-distance fit in this process
    se: str | None = None
    decompositions: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # as saved

    def live(self, purpose: str) -> Estimate:
        if self.estimate is None:
            raise JaxcovError(
                f"{purpose} needs a minimum-distance fit made in this process, not a loaded result "
                f"or another method. Fit again with {option('method', 'md')}."
            )
        return self.estimate

    def replicates(self) -> Draws:
        if self.findings.draws is None:
            raise JaxcovError(
                "This result has no replicates. Use the one that bootstrap() returns."
            )
        return self.findings.draws

    def having(self, **findings: object) -> "Fit":
        return replace(self, findings=replace(self.findings, **findings))  # type: ignore[arg-type]

    def at_level(self, level: float, method: str | None = None) -> Findings:
        """With the intervals of this `method`. The default is the kind that the fit has."""
        quantile(level)  # refuses a level that is no probability
        if method is not None:
            require_choice("kind of interval", method, INTERVALS)
        findings, sets = self.findings, self.findings.score_sets
        if method == "wald":
            return replace(findings, score_sets=None, draws=None)
        if (sets or method == "score") and not (sets and sets.level == level):
            sets = parameter_sets(self.live("A new score interval"), self.se, level)
            announce(score_notices(sets))
        return replace(findings, score_sets=sets)

    def function_table(
        self, function: str | Expression, level: float, method: str | None
    ) -> pd.DataFrame:
        if method is not None:
            require_choice("kind of interval", method, INTERVALS)
        findings = replace(self.findings, draws=None) if method == "wald" else self.findings
        table = function_table(findings, function, level)
        if method != "score" and (method or findings.score_sets is None):
            return table
        if isinstance(function, str):
            function = expression_in(findings, function)
        estimate, vector = self.live("A score interval"), as_vector(function)
        sets = {
            name: function_set(estimate, self.se, partial(_entry, vector, i), level)
            for i, name in enumerate(table.index)
        }
        announce(score_notices(ScoreSets(level, sets)))
        return with_score_sets(table, [*sets.values()])

    def decomposition(self, by: str | None, level: float = 0.95, **choices: Any) -> pd.DataFrame:
        """`choices` are the keywords of `decompose`."""
        by_age = (
            self.findings.moments.scheme.by == "experience" and choices.get("experience") is None
        )
        by = by or ("experience" if by_age else "time")
        require_choice("clock", by, CLOCKS)
        if any(choice is not None for choice in choices.values()):
            return decompose(self.findings, by, level, **choices)
        stored = self.decompositions.get(by)
        if stored is None or (level != 0.95 and self.findings.model is not None):
            return decompose(self.findings, by, level)
        # Saved bands are at 95%. Without them, figures use the errors.
        return stored.copy() if level == 0.95 else stored.filter(regex="(?<!_lower)(?<!_upper)$")

    @property
    def decomposes(self) -> bool:
        findings = self.findings
        if findings.method == "smm" and findings.model is not None:
            return Parts.of(findings).bound.has_covariances
        return bool(np.any(findings.moments.index.is_variance)) and findings.method != "smm"

    def fitted_moments(self) -> pd.DataFrame:
        if self.findings.method == "smm":
            return pd.DataFrame(self.findings.details["targets"]).infer_objects()
        table = self.findings.moments.to_frame().rename(columns={"value": "actual"})
        return table.assign(fitted=self.findings.fitted, residual=lambda t: t.actual - t.fitted)

    def for_files(self) -> "Fit":
        """What is written may leave a data centre, where what is printed does not."""
        findings, draws = self.findings, self.findings.draws
        if draws is not None and findings.moments.protected:
            draws = draws.unnumbered()
        return self.having(notices=without_counts(findings.notices, findings.moments), draws=draws)

    def saved_text(self) -> str:
        tables = {by: self.decomposition(by) for by in CLOCKS if self.decomposes}
        return saved_text(self.for_files().findings, tables)


def _entry(vector: Expression, i: int, params: Mapping[str, Any]) -> Any:
    return vector(params)[i]
