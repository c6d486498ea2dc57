"""`Result`: a fitted model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.api.moments import Moments
from jaxcov.api.publishing import Publishing
from jaxcov.api.result_inference import ResultInference, findings_of
from jaxcov.api.result_likelihood import ResultLikelihood, posterior_draws
from jaxcov.api.result_nonlinear import ResultNonlinear, refitter_of
from jaxcov.boundary import public
from jaxcov.doubts import Accept, accepted_codes
from jaxcov.errors import JaxcovError, Notice, announce, require_choice
from jaxcov.files import PathLike, replacing, write_text
from jaxcov.inference import uncertainty
from jaxcov.inference.comparison import compare_estimates, compare_groups
from jaxcov.inference.findings import HypothesisTest
from jaxcov.models.model import Model
from jaxcov.people.groups import group_words
from jaxcov.report.fit import Fit
from jaxcov.report.record import plain, to_record
from jaxcov.report.stata_file import is_stata, stata_bytes
from jaxcov.report.summary import Summary, summarize

# What `to_dict` can include.
EXTRAS = ("decomposition", "cov")


@public
class Result(ResultInference, ResultLikelihood, ResultNonlinear, Publishing):
    """Estimates and their uncertainty. From `fit`, `Result.bootstrap` or `load_result`.

    Print it for the summary. Intervals and p-values are worked out when they are first wanted.
    After `bootstrap`, `std_errors` and `cov` come from the replicates. After a sampler, `params`
    are the posterior's means, `std_errors` its standard deviations and `conf_int` its equal-tailed
    intervals, and there are no p-values. What a method cannot give is refused, with what it needs.

    Example:
        >>> result = jaxcov.fit("sty", jaxcov.read_panel("example:wagepan"))
        >>> result.tidy()[["estimate", "std_error"]].round(3)
                        estimate  std_error
        parameter
        var_alpha          0.111      0.012
        rho                0.616      0.137
        var_shock          0.058      0.017
        var_transitory     0.066      0.018
    """

    @property
    def params(self) -> pd.Series:
        """The estimates by name. Fixed parameters are listed; normalised and tied ones are not."""
        return pd.Series(self._findings.params, name="estimate").rename_axis("parameter")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors by name. NaN where there is none; `tidy()` says why."""
        errors = np.sqrt(np.diag(self.cov))
        return pd.Series(errors, self.params.index, name="std_error")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of each parameter's being 0."""
        return self.tidy()["p_value"]

    @property
    def cov(self) -> pd.DataFrame:
        """The estimates' covariance, by default from equation (45). NaN with no standard error."""
        names = self.params.index
        return pd.DataFrame(uncertainty.covariance(self._findings), names, names)

    @property
    def converged(self) -> bool:
        """Whether the search ended at an optimum, or a sampler's chains agree. See `warnings`."""
        return self._findings.convergence.converged

    @property
    def objective(self) -> float | None:
        """The minimum of equation (17) or (36). None for a likelihood, and after `at_frequency`."""
        return self._findings.objective

    @property
    def criterion(self) -> float | None:
        """Equation (31), to choose among fits with the same moments and weights. Lower is better.

        None if the moments' variance or their number of people is unknown, under weights from the
        model, and for other methods than minimum distance.
        """
        return self._findings.details.get("criterion")

    @property
    def log_likelihood(self) -> float | None:
        """The maximum of equation (32). None for other methods than "ml"."""
        return self._findings.log_likelihood

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """What needs attention in this fit. Each has a `code` and a `message`."""
        return tuple(notice for notice in self._findings.notices if notice.warning)

    @property
    def moments(self) -> Moments:
        """The `Moments` that were fitted. Facts are in `fitted_moments` instead."""
        return Moments(self._findings.covariances)

    @property
    def model(self) -> Model:
        """The `Model` that was fitted, with its restrictions."""
        if self._findings.model is None:
            raise JaxcovError(
                "A component that you wrote is code, and was not saved. Fit it again."
            )
        return self._findings.model

    @property
    def draws(self) -> pd.DataFrame:
        """The bootstrap's converged replicates, by their numbers, with a column a parameter.

        After a sampler: by chain and draw, the parameters and the shapes of any mixtures.
        """
        if self._findings.posterior is not None:
            return posterior_draws(self._fit, "draws")
        draws = self._fit.replicates()
        numbers = pd.Index(np.flatnonzero(draws.status == "converged"), name="replicate")
        return pd.DataFrame(draws.converged, numbers, self.params.index)

    @property
    def failures(self) -> pd.Series:
        """Why each of the bootstrap's other replicates failed. A sampler sets no draw aside."""
        if self._findings.posterior is not None:
            return pd.Series(name="failure", dtype=str)
        status = pd.Series(self._fit.replicates().status, name="failure").rename_axis("replicate")
        return status[status != "converged"]

    def conf_int(self, *, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """A frame of each parameter's interval, with the columns `lower` and `upper`.

        Args:
            level: The confidence level.
            method: "score", equation (25); "wald", from the standard errors; or "percentile", from
                the bootstrap. The default is the kind that `fit` was asked for.
        """
        table = uncertainty.parameter_table(self._fit.at_level(level, method), level)
        return table[["lower", "upper"]]

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: estimate, std_error, z, p_value, lower, upper and note.

        `level` is that of the interval. The note says why a standard error is missing.
        """
        return uncertainty.parameter_table(self._fit.at_level(level), level)

    def summary(self, *, level: float = 0.95) -> Summary:
        """The printed result, with intervals at `level`. It shows as HTML in a notebook."""
        return summarize(self._fit.at_level(level), level)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def to_dict(self, *, include: str | Iterable[str] = ()) -> dict[str, Any]:
        """What the command prints as JSON. It can `include` "decomposition" and "cov"."""
        record = to_record(self._findings)
        names = [include] if isinstance(include, str) else include
        for name in names:
            require_choice("extra", name, EXTRAS)
            if name == "cov":
                record[name] = plain(self.cov.to_dict())
            else:
                record[name] = plain(self.decomposition().to_dict("list"))
        return record

    def save(self, path: PathLike) -> None:
        """Write the result to `path`. No file holds microdata.

        A name that ends in .dta gives a Stata dataset of `tidy()`, with the covariance matrix in
        the variables `cov1`, `cov2`, and so on. Any other gives JSON for `load_result`, with the
        moments.
        """
        if not is_stata(path):
            write_text(path, self._fit.saved_text())
            return
        content = stata_bytes(self._findings)
        with replacing(path) as scratch:
            scratch.write_bytes(content)

    def fitted_moments(self) -> pd.DataFrame:
        """The table of `Moments.to_frame`, with `actual`, `fitted` and `residual`.

        For facts it has each `fact`, with its `target`, `std_error` and `fitted` value. Simulated
        moments add the `simulation_error` of that.
        """
        return self._fit.fitted_moments()

    def decomposition(
        self,
        *,
        by: str | None = None,
        level: float = 0.95,
        experience: int | None = None,
        hold: Mapping[str, float | str] | None = None,
        since: int | str | None = None,
        method: str | None = None,
    ) -> pd.DataFrame:
        """The fitted variance by cohort and date, split into its parts: equation (37).

        Args:
            by: "time" or "experience". The default is experience for moments by experience.
            level, method: Of the bands, as in `conf_int`.
            experience: Follow people of this experience over time, so that ageing plays no part.
            hold: A counterfactual. Each parameter or stem takes a number, or another parameter's
                value, as in `{"lambda": 1, "var_walk": "var_walk[1975]"}`.
            since: Give each row less its value at this date.

        Returns:
            A frame with `total`, each part and each part's `_share`, and for each of those its
                `_se`, `_lower` and `_upper`. `bands` says where they came from. For changes, `span`
                is their length.

        Example:
            >>> result = jaxcov.fit("sty", jaxcov.read_panel("example:wagepan"))
            >>> result.decomposition()[["time", "total", "permanent_share"]].round(2).tail(2)
               time  total  permanent_share
            6  1986   0.27             0.41
            7  1987   0.27             0.41
        """
        choices = {"experience": experience, "hold": hold, "since": since}
        return self._fit.decomposition(by, level, method, **choices)

    def smoothed(self) -> pd.DataFrame:
        """Each person's expected parts, given all of their history: equation (34).

        Returns a row for each observation, with `id`, `time`, `y`, its `mean`, and each part.
        """
        from jaxcov.likelihood.smoothing import smooth

        if self._fit.is_nonlinear:
            from jaxcov.likelihood.nonlinear.smoothing import smooth_on_grid

            return smooth_on_grid(refitter_of(self._fit, "Smoothing"))
        return smooth(self._findings)

    def at_frequency(
        self,
        unit: str,
        *,
        observed: str = "mean",
        period: int | str | None = None,
        cohort: int | str | None = None,
        accept: Accept = (),
    ) -> Result:
        """The parameters at another frequency whose covariances come closest to these.

        Args:
            unit: "year", "quarter" or "month".
            observed: The longer period's log earnings are the "mean" of the shorter ones', or the
                "last" of them, for which an AR(1) follows equation (41).
            period, cohort, accept: As in `markov_chain`.

        Returns:
            A `Result`, with standard errors by the delta method.
        """
        from jaxcov.report.macro.frequency import convert

        converted = convert(self._findings, unit, observed, period, cohort, accepted_codes(accept))
        result = Result(converted)
        announce(result.warnings)
        return result


def fit_of(result: Result) -> Fit:
    """Return the record that the public object wraps."""
    return result._fit


def compare(results: Mapping[Any, Result], what: str | None = None) -> HypothesisTest:
    """Test that fits agree: those of several groups, or of one panel by several estimators.

    Fits that share clusters or people get their joint covariance.

    Args:
        results: Fits by label, as `fit` returns them for a mapping of panels.
        what: Parameters, stems, expressions or parts of the decomposition, between commas:
            `"rho, var_shock"`, `"lambda"`, `"permanent_share[1985]"`, or `"permanent"` for its mean
            over the dates. For fits of one panel, the default is all their shared parameters.

    Returns:
        The `statistic`, `df`, `p_value` and `note` of the fits' own kind of test.
    """
    if not isinstance(results, Mapping):
        raise JaxcovError("compare takes a mapping of results, as fit gives for panel.split(...).")
    fits = {group_words(key): findings_of(result, "compare") for key, result in results.items()}
    if len(fits) < 2:
        raise JaxcovError("A comparison needs the fits of two or more groups, or estimators.")
    return compare_estimates(list(fits.values())) if what is None else compare_groups(fits, what)
