"""`Result.plot`: a fit's figures."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcov.api.result_nonlinear import Experience, process_of, refitter_of
from jaxcov.boundary import public
from jaxcov.errors import require_choice
from jaxcov.inference.score_intervals import USUAL_LEVEL
from jaxcov.inference.uncertainty import interval_source, parameter_table, usable_draws
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.report.figures import moments, nonlinear
from jaxcov.report.figures.canvas import chosen_groups, drawing_on
from jaxcov.report.figures.decomposition import plot_decomposition
from jaxcov.report.figures.distributions import plot_distributions
from jaxcov.report.figures.families import plot_families
from jaxcov.report.figures.objective import plot_objective
from jaxcov.report.fit import Fit
from jaxcov.report.objective import profile_objective
from jaxcov.report.parameters import families

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Labels = int | str | Iterable[int | str] | None
_Names = str | Iterable[str] | None


@public
@dataclass(frozen=True, eq=False, repr=False)
class Plots:
    """Each method draws on `ax`, or else on a new figure, and returns the figure.

    A new figure has a panel for each cohort and variable. `cohorts` chooses cohorts by label, and
    `pooled` averages them by their numbers of people. Lines are the model, and marks the data.
    Results that share an `ax` get their own colours, and the model's name or a `label`.
    """

    _fit: Fit

    def __repr__(self) -> str:
        names = [name for name in vars(Plots) if not name.startswith("_")]
        return f"<Figures: {', '.join(names)}>"

    def decomposition(
        self,
        *,
        by: str | None = None,
        cohorts: Labels = None,
        shares: bool = False,
        level: float | None = 0.95,
        ax: Axes | None = None,
        experience: int | None = None,
        hold: Mapping[str, float | str] | None = None,
        since: int | str | None = None,
        label: str | None = None,
    ) -> Figure:
        """A figure of the variance and its parts: equation (37).

        Args:
            by, experience, hold, since: As in `Result.decomposition`.
            cohorts: The label of one cohort to show, or of several.
            shares: Show each part's share of the total.
            level: That of the bands. None draws none.
            ax, label: Axes to draw on, and this result's name in their legend.
        """
        choices = {"experience": experience, "hold": hold, "since": since}
        # The delta method is quick, and with no bands to draw, nothing of it shows.
        method = None if level else "wald"
        table = self._fit.decomposition(by, level or USUAL_LEVEL, method, **choices)
        table = chosen_groups(table, cohorts)
        remark = self._changes
        if experience is not None:
            remark += f" at experience {experience}"
        if since is not None:
            remark += f", less that in {since}"
        if hold:
            remark += ", counterfactual"
        with self._on(ax, label):
            return plot_decomposition(
                self._apart(table), ax, shares=shares, level=level, remark=remark
            )

    def life_cycle(
        self,
        lags: int | Iterable[int] | None = None,
        *,
        cohorts: Labels = None,
        pooled: bool = False,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Figure:
        """A figure of covariances along experience, or along time for moments by time.

        Args:
            lags: One or several. The default is a few short ones.
            cohorts, ax, label: As in `decomposition`.
            pooled: Average the cohorts, by their numbers of people.
        """
        with self._on(ax, label):
            return moments.plot_life_cycle(self._moments(cohorts, pooled), lags, ax, self._changes)

    def lag_profiles(
        self,
        at: Labels = None,
        *,
        cohorts: Labels = None,
        pooled: bool = False,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Figure:
        """A figure of covariances by lag.

        Args:
            at: The experiences to start from, or the periods for moments by time. The default is a
                few early ones.
            cohorts, pooled, ax, label: As in `life_cycle`.
        """
        with self._on(ax, label):
            return moments.plot_lag_profiles(self._moments(cohorts, pooled), at, ax, self._changes)

    def fit(self, *, cohorts: Labels = None, ax: Axes | None = None) -> Figure:
        """A figure of each actual moment against its fitted value, or each target beside its own.

        `cohorts` and `ax` are as in `decomposition`.
        """
        if not isinstance(self._fit.findings.moments, CovarianceSet):
            return moments.plot_targets(self._fit.fitted_moments(), ax)
        return moments.plot_fit(chosen_groups(self._table, cohorts), ax)

    def residuals(
        self, *, cohorts: Labels = None, pooled: bool = False, ax: Axes | None = None
    ) -> Figure:
        """A figure with a heat map of actual minus fitted moments, by their two dates.

        `cohorts`, `pooled` and `ax` are as in `life_cycle`.
        """
        return moments.plot_residuals(self._moments(cohorts, pooled, spans=False), ax)

    def loadings(
        self,
        names: _Names = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Figure:
        """A figure of the loadings, with pointwise bands.

        Args:
            names: One stem or several, such as "p" and "lambda". The default is all.
            level: That of the bands.
            ax, label: As in `decomposition`.
        """
        return self._families("loading", names, level, ax, label)

    def variances(
        self,
        names: _Names = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Figure:
        """A figure of the variances that change with experience, period, cohort or regime.

        `names`, such as "var_shock", `level`, `ax` and `label` are as in `loadings`.
        """
        return self._families("variance", names, level, ax, label)

    def draws(
        self, params: _Names = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Figure:
        """A figure with histograms of the bootstrap's replicates, or of a posterior's draws.

        Args:
            params: One name or several. The default is the first few.
            level: That of the interval that is marked.
            ax: Axes to draw a single parameter on.
        """
        findings = self._fit.findings
        failed = 0 if findings.posterior else self._fit.replicates().failed
        table = parameter_table(replace(findings, intervals="wald"), level)
        draws = pd.DataFrame(usable_draws(findings), columns=table.index)
        label = f"{len(draws):,} draws"
        if failed:
            label += f"; {failed:,} more failed"
        interval = table[["lower", "upper"]].T
        marks = {"estimate": table[["estimate"]].T, f"{100 * level:g}% interval": interval}
        draws = draws.replace(np.inf, np.nan)
        return plot_distributions({label: draws}, marks, params, ax)

    def objective(
        self, param: str, values: ArrayLike | None = None, *, ax: Axes | None = None
    ) -> Figure:
        """A figure of the lowest objective with `param` held at each of `values`, on `ax` if given.

        By default they lie around its estimate. Those that the score test of equation (25) accepts
        at 5% are shaded, if the moments have a variance.
        """
        findings = self._fit.findings
        estimate = self._fit.exact_refitter("Profiling the objective").estimate
        table = parameter_table(findings)
        require_choice("free parameter", param, estimate.problem.bound.names)
        accepted = None
        if findings.scores is not None and findings.cov is not None:
            accepted = findings.scores.at(USUAL_LEVEL).get(param)
        pieces = accepted.pieces if accepted else ()
        profile = profile_objective(estimate, param, values, table["std_error"][param], pieces)
        return plot_objective(profile, param, table["estimate"][param], pieces, ax)

    def surface(self, experience: float | None = None) -> Figure:
        """For a non-linear process: a figure of persistence over past ranks and shocks, in 3D.

        `experience` is one age, as in `Result.persistence`.
        """
        shape = process_of(self._fit, "This figure").shape(experience, USUAL_LEVEL)
        return nonlinear.plot_surface(shape.persistence)

    def persistence(
        self,
        experience: Experience = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Figure:
        """For a non-linear process: a figure of slices through that surface, with bands.

        Args:
            experience: One or several. The default is an early, a middle and a late one.
            level, ax, label: As in `decomposition`.
        """
        table = self._by_age("persistence", experience, level)
        with self._on(ax, label):
            return nonlinear.plot_persistence(table, self._bands, level, ax)

    def dispersion(
        self,
        experience: Experience = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Figure:
        """For a non-linear process: a figure of the shock's dispersion by past rank.

        `experience`, `level`, `ax` and `label` are as in `persistence`.
        """
        table = self._by_age("dispersion", experience, level)
        with self._on(ax, label):
            return nonlinear.plot_by_rank(table, "Dispersion of the shock", self._bands, level, ax)

    def skewness(
        self,
        experience: Experience = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Figure:
        """For a non-linear process: a figure of the shock's skewness by past rank.

        `experience`, `level`, `ax` and `label` are as in `persistence`.
        """
        table = self._by_age("skewness", experience, level)
        with self._on(ax, label):
            return nonlinear.plot_by_rank(table, "Skewness of the shock", self._bands, level, ax)

    def shock_responses(
        self,
        experience: float | None = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Figure:
        """For a non-linear process: a figure of `Result.shock_responses`, at one `experience`.

        `level`, `ax` and `label` are as in `decomposition`.
        """
        table = process_of(self._fit, "This figure").responses(experience, level)
        unit = self._fit.findings.dates.scheme.calendar.unit
        with self._on(ax, label):
            return nonlinear.plot_responses(table, unit, self._bands, level, ax)

    def fitted_persistence(self, *, seed: int = 0, ax: Axes | None = None) -> Figure:
        """For a non-linear process: a figure of `Result.fitted_persistence`, with its `seed`.

        The data's marks have 95% intervals. `ax` is as in `decomposition`.
        """
        from jaxcov.likelihood.nonlinear.fitted_facts import persistence_beside_fit

        table = persistence_beside_fit(refitter_of(self._fit, "This figure"), seed)
        return nonlinear.plot_fitted_persistence(table, ax)

    def _by_age(self, name: str, experience: Experience, level: float) -> pd.DataFrame:
        process = process_of(self._fit, "This figure")
        return process.by_age(name, process.three_ages if experience is None else experience, level)

    @property
    def _bands(self) -> str:
        return interval_source(self._fit.findings)

    def _families(
        self, kind: str, names: _Names, level: float, ax: Axes | None, label: str | None
    ) -> Figure:
        """Draw the families of parameters of one `kind`, which is "loading" or "variance"."""
        found = families(self._fit.at_level(level), kind, level)
        with self._on(ax, label):
            return plot_families(found, kind, names, level, ax)

    @property
    def _table(self) -> pd.DataFrame:
        """Each moment with its fitted value."""
        return moments.moment_table(self._fit.findings.covariances, self._fit.findings.fitted)

    @property
    def _changes(self) -> str:
        """The words that a title gains if the moments are of changes."""
        return moments.of_changes(self._fit.findings.dates.scheme)

    def _on(self, ax: Axes | None, label: str | None) -> AbstractContextManager[None]:
        """Draw on `ax`, under this `label` or else under the model's name."""
        return drawing_on(ax, label or self._fit.findings.model_name)

    def _apart(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give each variable, and each length of change, a panel of its own."""
        unit = self._fit.findings.dates.scheme.calendar.unit
        return moments.with_spans(moments.with_variables(table), unit)

    def _moments(self, cohorts: Labels, pooled: bool, spans: bool = True) -> pd.DataFrame:
        """Tabulate the moments to draw. Without `spans`, changes of all lengths share a panel."""
        table = chosen_groups(self._table, cohorts)
        if pooled:
            table = moments.pool_cohorts(table)
        return self._apart(table) if spans else moments.with_variables(table)
