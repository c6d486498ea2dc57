"""What a fit found, as plain data: all that is printed, tabulated and saved."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxcov.errors import JaxcovError, Notice
from jaxcov.inference.curves import ScoreSet
from jaxcov.inference.refitting import Refitter
from jaxcov.inference.score_intervals import ScoreIntervals
from jaxcov.models.expressions import Expression
from jaxcov.models.model import Model, code_of
from jaxcov.models.user_code import require_unchanged
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.date_pairs import DatePairs
from jaxcov.moments.moment_set import MomentSet
from jaxcov.periods import Calendar


@dataclass(frozen=True)
class HypothesisTest:
    """A test's outcome. If it could not be computed, its numbers are None.

    Attributes:
        name: What was tested.
        statistic, df: The test's statistic, and any degrees of freedom, which may be fractional.
        p_value: The probability under the null of a statistic at least as large.
        note: Why it was not computed, or what to bear in mind.
    """

    name: str
    statistic: float | None = None
    df: float | None = None
    p_value: float | None = None
    note: str = ""

    def __str__(self) -> str:
        return f"{self.name}: {outcome_words(self)}"


def outcome_words(test: HypothesisTest) -> str:
    """Put a test's statistic, p-value and note in one line."""
    if test.statistic is None or test.p_value is None:
        return f"not computed. {test.note}"
    statistic = "statistic" if test.df is None else f"chi2({round(test.df, 1):g})"
    p_value = "p < 0.0001" if test.p_value < 1e-4 else f"p = {test.p_value:.4f}"
    return f"{statistic} = {test.statistic:.4g}, {p_value}. {test.note}".strip()


def chi_squared_test(name: str, statistic: float, df: float, note: str = "") -> HypothesisTest:
    """Give the outcome of a test whose statistic is chi-squared under the null."""
    from scipy.special import chdtrc

    df = float(df) if isinstance(df, float) else int(df)
    return HypothesisTest(name, float(statistic), df, float(chdtrc(df, statistic)), note)


@dataclass(frozen=True)
class Convergence:
    """Whether the solver found a minimum, and the evidence for that."""

    converged: bool
    message: str  # how we know, or what went wrong
    iterations: int
    starts: int
    starts_agreeing: int
    # The share of the residuals' length that one more Gauss-Newton step could explain.
    relative_gradient: float
    condition_number: float  # of the column-scaled Jacobian

    @property
    def notices(self) -> list[Notice]:
        """The warning of a fit that did not converge."""
        if self.converged:
            return []
        return [Notice("not_converged", f"The fit did not converge: {self.message}")]


@dataclass(frozen=True, eq=False)
class Draws:
    """Bootstrap replicates, with a column for each listed parameter. Failed rows are kept."""

    seed: int
    values: Float[np.ndarray, "replicates parameters"]
    status: Shaped[np.ndarray, " replicates"]  # words: "converged", or how it failed
    on_bound: Float[np.ndarray, " parameters"]  # as a share of the converged replicates
    on_any_constraint: float  # likewise
    # Where a replicate wants a normalised loading at 0, the other loadings are infinite and their
    # variance is 0. These values are then finite, and have the same products.
    stand_ins: Float[np.ndarray, "replicates parameters"] | None = None
    blocks: int | None = None  # if random blocks of people were drawn

    @property
    def finite(self) -> Float[np.ndarray, "converged parameters"]:
        """The converged replicates, with stand-ins for those that have infinite loadings."""
        values = self.values if self.stand_ins is None else self.stand_ins
        return values[self.status == "converged"]

    @property
    def converged(self) -> Float[np.ndarray, "converged parameters"]:
        """The estimates of the replicates that converged."""
        return self.values[self.status == "converged"]

    def unnumbered(self) -> "Draws":
        """Sort the replicates by their values, which hides their numbers.

        A replicate's number and the seed say who was drawn. A regression of many replicates on that
        would give each person's influence.
        """
        order = np.lexsort(self.values.T)
        stand_ins = None if self.stand_ins is None else self.stand_ins[order]
        return replace(
            self, values=self.values[order], status=self.status[order], stand_ins=stand_ins
        )

    @property
    def failed(self) -> int:
        """The number of replicates that did not converge."""
        return int(np.sum(self.status != "converged"))


@dataclass(frozen=True, eq=False)
class DerivedRow:
    """A named function of the listed parameters, at the estimate."""

    name: str
    definition: str | Expression | None  # None if it was code, in a loaded result
    value: float
    gradient: Float[np.ndarray, " parameters"]
    draws: Float[np.ndarray, " draws"] | None  # in ascending order
    # Its confidence set at each level that has been searched. None says that it has none.
    sets: dict[float, ScoreSet | None] = field(default_factory=dict)

    @property
    def text(self) -> str | None:
        """Its expression, unless that is a user's function."""
        return self.definition if isinstance(self.definition, str) else None


class Constraints(NamedTuple):
    """How the constraints of a constrained fit bear on each listed parameter."""

    # Marks the parameters of the constraints that bind.
    binding: Bool[np.ndarray, " parameters"]
    # The value at or below which each counts as on its lower bound.
    floor: Float[np.ndarray, " parameters"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates:
    """The listed parameters' estimates, and their asymptotic covariance."""

    params: Mapping[str, float]
    # Why a parameter has no standard error: "fixed", "at bound", "not identified", and so on.
    flags: Mapping[str, str]
    # It is 0 for what is held, and meaningful only across the `flat` directions.
    cov: Float[np.ndarray, "parameters parameters"] | None
    # Rows are directions in which the moments do not move.
    flat: Float[np.ndarray, "directions parameters"]
    constraints: Constraints | None = None
    # The degrees of freedom of each standard error, if they rest on few groups.
    df: Float[np.ndarray, " parameters"] | None = None
    condition: float = 1.0  # of the column-scaled Jacobian

    @property
    def std_errors(self) -> Float[np.ndarray, " parameters"]:
        """The asymptotic standard errors, with NaN where there is none."""
        if self.cov is None:
            return np.full(len(self.params), np.nan)
        variances = np.diag(self.cov)
        is_unflagged = np.array([name not in self.flags for name in self.params])
        usable = is_unflagged & (variances >= 0)
        return np.sqrt(np.where(usable, variances, np.nan))


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings(Estimates):
    """All that one fit found. Every estimator returns one, and a `Result` wraps it."""

    model: Model | None  # None if loaded from a file that names a user's own component
    model_name: str
    description: tuple[str, ...]  # of each component
    method: str  # a label for tables and files. What a fit can do follows from what it holds.
    estimator: str  # in words
    weights: str | None
    constrained: bool
    errors: str  # in words: how the standard errors were computed, or why they were not
    objective: float | None
    unconstrained_objective: float | None = None
    log_likelihood: float | None = None
    convergence: Convergence
    overidentification: HypothesisTest | None = None
    newey: HypothesisTest | None = None
    # The kind of intervals and tests: "score", or else those from standard errors or draws.
    intervals: str = "wald"
    scores: ScoreIntervals | None = None  # None if there can be none
    notices: tuple[Notice, ...]
    moments: MomentSet
    fitted: Float[np.ndarray, " moments"]
    # The standard error of each fitted moment, if they were simulated.
    simulation_error: Float[np.ndarray, " moments"] | None = None
    draws: Draws | None = None
    # From a sampler: the draws of every parameter, and of whatever else it recorded.
    posterior: Mapping[str, Float[np.ndarray, "chains draws"]] | None = None
    derived: tuple[DerivedRow, ...] = ()
    # An estimator's own output: keys for the JSON (but not `_keys`), and lines for the summary.
    details: Mapping[str, Any] = field(default_factory=dict)
    remarks: Mapping[str, str] = field(default_factory=dict)
    # These two need the data, so a loaded result has neither. A posterior has neither.
    refitter: Refitter | None = None
    unconstrained: Callable[[], "Findings"] | None = None  # fits again without the constraints
    code: str | None = None  # what the user's own components computed when this was found

    def __post_init__(self) -> None:
        if self.code is None:
            object.__setattr__(self, "code", self._current_code())

    def _current_code(self) -> str:
        return "" if self.model is None else code_of(self.model, self.dates)

    def fitted_model(self) -> Model:
        """Give the model for work that evaluates it again, unless it is lost or has changed."""
        if self.model is None:
            raise JaxcovError(
                "A component that you wrote is code, and was not saved. Fit it again."
            )
        require_unchanged(f"The model {self.model_name}", str(self.code), self._current_code())
        return self.model

    @property
    def is_scored(self) -> bool:
        """Whether its intervals and tests are those of the score."""
        has_errors = self.cov is not None or self.draws is not None
        return self.intervals == "score" and self.scores is not None and has_errors

    @property
    def period(self) -> str:
        """The unit of time in which the shocks' variances and their persistence are measured."""
        scheme = self.dates.scheme
        return Calendar(scheme.calendar.per_year * scheme.subperiods).unit

    @property
    def dates(self) -> DatePairs:
        """The pairs of dates that the model is laid on."""
        return self.moments.dates

    @property
    def covariances(self) -> CovarianceSet:
        """The moments, for work that needs them to be covariances."""
        if not isinstance(self.moments, CovarianceSet):
            raise JaxcovError(
                "This fit matched facts, not covariances. They are in fitted_moments() and "
                "plot.fit()."
            )
        return self.moments
