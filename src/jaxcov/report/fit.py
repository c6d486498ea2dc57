"""A fit with all that is still known of it: what the public `Result` wraps."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.distance.refitter import DistanceRefitter, ExactRefitter
from jaxcov.errors import JaxcovError, option, require_choice
from jaxcov.inference.decomposition import CLOCKS, NO_BANDS, decompose
from jaxcov.inference.findings import Draws, Findings
from jaxcov.inference.parts import Parts
from jaxcov.inference.refitting import Refitter
from jaxcov.inference.score_intervals import USUAL_LEVEL
from jaxcov.inference.uncertainty import quantile
from jaxcov.methods import INTERVALS
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.suppression import without_counts
from jaxcov.report.record import fitted_table, saved_text

# About half a minute. Bands that have been worked out already are written at any size.
_WORK_FOR_FILES = 2 * 10**7
_IN_THIS_PROCESS = "made in this process, and not a loaded result"
_CAN_REFIT = (
    f"a fit by minimum distance, simulated moments or maximum likelihood, {_IN_THIS_PROCESS}"
)
_MATCHES_MOMENTS = f"a fit by minimum distance or simulated moments, {_IN_THIS_PROCESS}"


@dataclass(frozen=True, eq=False)
class Fit:
    """The findings of a fit, with the decompositions that have been worked out from them."""

    findings: Findings
    # By clock: as they were saved, or as they were first worked out.
    decompositions: dict[str, pd.DataFrame] = field(default_factory=dict)
    most_work: float = np.inf  # that may go into the bands of one decomposition

    def refitter(self, purpose: str) -> Refitter:
        """Return the estimator, ready to fit again. A refusal names the `purpose`."""
        if self.findings.refitter is None:
            raise self.refusal(purpose, _CAN_REFIT)
        return self.findings.refitter

    def distance_refitter(self, purpose: str) -> DistanceRefitter:
        """Return the estimator, if it matches moments, whether exact or simulated."""
        if not isinstance(self.findings.refitter, DistanceRefitter):
            raise self.refusal(purpose, _MATCHES_MOMENTS)
        return self.findings.refitter

    def exact_refitter(self, purpose: str) -> ExactRefitter:
        """Return the estimator, if it is minimum distance on the model's exact covariances."""
        if not isinstance(self.findings.refitter, ExactRefitter):
            raise self.refusal(purpose, f"a fit by minimum distance, {_IN_THIS_PROCESS}")
        return self.findings.refitter

    def detail(self, name: str, needs: str) -> Any:
        """One of the things that only some estimators report."""
        if name not in self.findings.details:
            raise self.refusal(name, needs)
        return self.findings.details[name]

    @property
    def is_nonlinear(self) -> bool:
        """Whether it is of a Markov state, by the filter on a grid."""
        return "_landmarks" in self.findings.details

    def refusal(self, purpose: str, needs: str) -> JaxcovError:
        """The one answer to asking a result for what it cannot give."""
        return JaxcovError(f"{purpose} needs {needs}. This result is: {self.findings.estimator}.")

    def replicates(self) -> Draws:
        """Return the bootstrap's draws, or refuse if there are none."""
        if self.findings.draws is None:
            raise JaxcovError(
                "This result has no replicates. Use the one that bootstrap() returns."
            )
        return self.findings.draws

    def having(self, **findings: object) -> "Fit":
        """Return the same fit, with these fields of its findings replaced."""
        return replace(self, findings=replace(self.findings, **findings))  # type: ignore[arg-type]

    def at_level(self, level: float, method: str | None = None) -> Findings:
        """Check the `level`, and return the findings with the confidence intervals of `method`.

        The default is the kind that the fit has.
        """
        quantile(level)  # refuses a level that is no probability
        if method is None:
            return self.findings
        require_choice("kind of interval", method, (*INTERVALS, "percentile"))
        if method == "percentile":
            return replace(self.findings, intervals="wald", draws=self.replicates())
        if method == "wald":
            return replace(self.findings, intervals="wald", draws=None)
        if self.is_nonlinear:
            raise JaxcovError(
                "A non-linear process has no score intervals. Use the default ones, or bootstrap()."
            )
        scored = replace(self.findings, intervals="score")
        if not scored.is_scored:
            raise JaxcovError(
                "Score intervals need standard errors, and the moments' sampling covariance, from "
                f"people in several clusters or from {option('omega')}. A result that was saved "
                "without them must be fitted again."
            )
        return scored

    def decomposition(
        self, by: str | None, level: float = 0.95, method: str | None = None, **choices: Any
    ) -> pd.DataFrame:
        """Split the variance into its parts, or reuse a stored table where that will do.

        `choices` are the keywords of `decompose`.
        """
        if self.is_nonlinear:
            raise JaxcovError(
                "A non-linear process has no decomposition of the variance. Use persistence() and "
                "dispersion(), or smoothed() for each person's two parts."
            )
        findings = self.at_level(level, method)
        if not by:
            by = self._clock if choices.get("experience") is None else "time"
        require_choice("clock", by, CLOCKS)
        has_choices = any(choice is not None for choice in choices.values())
        if has_choices or (method and findings.model):
            return decompose(findings, by, level, **choices)
        if level == USUAL_LEVEL:
            return self._usual_decomposition(by).copy()
        if by in self.decompositions and findings.model is None:
            # Saved bands are at 95%. Without them, figures use the standard errors.
            return self.decompositions[by].filter(regex="(?<!_lower)(?<!_upper)$")
        return decompose(findings, by, level)

    @property
    def _clock(self) -> str:
        """What the decomposition runs along, unless the user chooses."""
        return "experience" if self.findings.dates.scheme.by == "experience" else "time"

    def _usual_decomposition(self, by: str) -> pd.DataFrame:
        """Return the table with 95% bands. It is kept, and redone only if it could gain bands."""
        stored = self.decompositions.get(by)
        scores = self.findings.scores
        can_refit = scores is not None and scores.test is not None
        if stored is not None:
            could_gain_bands = self.most_work and can_refit and stored["bands"].iloc[0] == NO_BANDS
            if not could_gain_bands:
                return stored
        table = decompose(self.findings, by, most_work=self.most_work)
        self.decompositions[by] = table
        return table

    @property
    def decomposes(self) -> bool:
        """Whether the fit has variances to split into parts."""
        findings = self.findings
        if not findings.dates.index.is_variance.any():
            return False
        if findings.simulation_error is None:
            return True
        # A model that was simulated may have no covariances.
        return findings.model is not None and Parts.of(findings).bound.has_covariances

    def fitted_moments(self) -> pd.DataFrame:
        return fitted_table(self.findings)

    def for_files(self) -> "Fit":
        """Return the fit as files may hold it. Unlike a printout, they may leave a data centre."""
        findings = self.findings
        draws = findings.draws
        if draws is not None and findings.moments.protected:
            draws = draws.unnumbered()
        notices = findings.notices
        if isinstance(findings.moments, CovarianceSet):
            notices = without_counts(notices, findings.moments)
        return replace(self.having(notices=notices, draws=draws), most_work=_WORK_FOR_FILES)

    def saved_text(self) -> str:
        """Return the JSON of a saved result, with its decomposition along each clock."""
        fit = self.for_files()
        tables = {}
        if self.decomposes:
            for by in CLOCKS:
                # Only the usual clock is worth refitting for its bands.
                own = fit if by == self._clock else replace(fit, most_work=0)
                tables[by] = own.decomposition(by)
        return saved_text(fit.findings, tables)
