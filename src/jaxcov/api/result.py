"""`Result`: a fitted model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.api.moments import Moments
from jaxcov.api.publishing import Publishing
from jaxcov.boundary import public
from jaxcov.data.groups import group_words
from jaxcov.doubts import Accept, accepted_codes
from jaxcov.errors import JaxcovError, Notice, announce, require_choice, require_count
from jaxcov.files import PathLike, replacing, write_text
from jaxcov.inference import uncertainty
from jaxcov.inference.bootstrap import bootstrap, bootstrap_notices, recentred_test
from jaxcov.inference.comparison import compare_estimates, compare_groups
from jaxcov.inference.delta import function_table
from jaxcov.inference.distance_test import distance_test
from jaxcov.inference.findings import Findings, HypothesisTest
from jaxcov.inference.fitting import release_constraints, report_on
from jaxcov.inference.hypotheses import restriction_test
from jaxcov.inference.influential import effects_on_parameters, most_influential
from jaxcov.inference.overidentification import newey_test, weighted_test
from jaxcov.models.expressions import Expression
from jaxcov.models.model import Model
from jaxcov.report.fit import Fit
from jaxcov.report.record import plain, to_record
from jaxcov.report.stata_file import is_stata, stata_bytes
from jaxcov.report.summary import Summary, summarize
from jaxcov.runtime.batch import Execution

EXTRAS = ("decomposition", "cov")


@public
class Result(Publishing):
    """Estimates and their uncertainty. From `fit`, `Result.bootstrap` or `load_result`.

    Print it for the summary. Intervals and p-values are worked out when they are first wanted.
    After `bootstrap`, `std_errors` and `cov` come from the replicates.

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

    def __init__(self, *parts: Any, **more: Any) -> None:
        self._fit = Fit(*parts, **more)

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
        """The estimates' covariance, by default from equation (45). NaN where there is no error."""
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
        """The `Moments` that were fitted."""
        return Moments(self._findings.moments)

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
        """The bootstrap's converged replicates, by their numbers, with a column a parameter."""
        draws = self._fit.replicates()
        numbers = pd.Index(np.flatnonzero(draws.status == "converged"), name="replicate")
        return pd.DataFrame(draws.converged, numbers, self.params.index)

    @property
    def failures(self) -> pd.Series:
        """Why each of the bootstrap's other replicates failed."""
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

        `level` is that of the interval. The note says why an error is missing.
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
        for name in [include] if isinstance(include, str) else include:
            require_choice("extra", name, EXTRAS)
            extra = self.cov.to_dict() if name == "cov" else self.decomposition().to_dict("list")
            record[name] = plain(extra)
        return record

    def save(self, path: PathLike) -> None:
        """Write the result to `path`. No file holds microdata.

        A name that ends in .dta gives a Stata dataset of `tidy()`, with the covariance matrix in
        the variables `cov1`, `cov2`, and so on. Any other gives JSON for `load_result`, with the
        moments.
        """
        if not is_stata(path):
            return write_text(path, self._fit.saved_text())
        content = stata_bytes(self._findings)
        with replacing(path) as scratch:
            scratch.write_bytes(content)

    def fitted_moments(self) -> pd.DataFrame:
        """The table of `Moments.to_frame`, with `actual`, `fitted` and `residual`."""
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

        return smooth(self._findings)

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        seed: int = 0,
        chunk_size: int | None = None,
        device: str | None = None,
        client: Any = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
        blocks: int | None = None,
    ) -> Result:
        """Redo the first stage, moments, weights and fit on people drawn with replacement.

        It needs a minimum-distance fit made in this process. Clusters are drawn whole.

        Args:
            replicates: How many samples to draw.
            seed: With its number, this alone decides a replicate.
            chunk_size: How many replicates one task holds.
            device: "cpu" or "gpu". The default is every GPU that JAX sees, or else every core.
            client: A Dask client, or a scheduler's address.
            checkpoint: A folder from which an interrupted run resumes.
            progress: Show a bar. The default is to do so on a terminal or in a notebook.
            blocks: Draw from this many random blocks of people, such as 64, in place of single
                people, after Rao and Wu (1988). A replicate then costs the same at any size of
                panel, and errors are noisier.

        Returns:
            A new `Result` with the same estimates, whose errors come from its `draws`. Score
                intervals stay, as they cover better. Wald's give way to percentiles.

        Example:
            >>> result = jaxcov.fit("sty", jaxcov.read_panel("example:wagepan"))
            >>> resampled = result.bootstrap(100)
            >>> len(resampled.draws) + len(resampled.failures)
            100
        """
        how = Execution(
            chunk_size=chunk_size,
            device=device,
            client=client,
            checkpoint=checkpoint,
            progress=progress,
        )
        draws = bootstrap(self._fit.live("The bootstrap"), replicates, seed, how, blocks)
        kept = [n for n in self._findings.notices if not n.code.startswith("bootstrap_")]
        new = bootstrap_notices(self._findings, draws)
        announce(new)
        findings = replace(self._findings, draws=draws, notices=(*kept, *new))
        return Result(findings, self._fit.estimate, self._fit.se)

    def wald_test(self, restrictions: str, *, method: str | None = None) -> HypothesisTest:
        """Test restrictions, by default with the score tests behind the intervals: equation (25).

        Args:
            restrictions: Such as `"var_beta = cov_alpha_beta = 0, rho^4 = 0.5"`. A stem stands for
                each of its members, as in `"lambda = 1"`. Parts of the decomposition may be named
                too: `"permanent[1990] = permanent[1975]"`, or at one experience,
                `"permanent_share[1990, h=10] = 0.5"`.
            method: As in `conf_int`. "wald" is Wald's test, equation (26).

        Returns:
            The test's `statistic`, `df`, `p_value` and `note`.

        Example:
            >>> result = jaxcov.fit("sty", jaxcov.read_panel("example:wagepan"))
            >>> test = result.wald_test("rho = 0.9")
            >>> print(f"{test.statistic:.1f} on {test.df:g}, p = {test.p_value:.3f}")
            9.2 on 1, p = 0.004
        """
        return restriction_test(self._fit.at_level(0.95, method), restrictions, self._refit())

    def distance_test(
        self,
        restrictions: str,
        *,
        bootstrap: int = 999,
        seed: int = 0,
        device: str | None = None,
        client: Any = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test restrictions by the rise in the objective, against replicates: equation (27).

        Like `wald_test`, it keeps its size on a bound and where the null loses rank.

        Args:
            restrictions: As in `wald_test`.
            bootstrap: The number of replicates, which are recentred on the restricted fit.
            seed, device, client, progress: As in `Result.bootstrap`.

        Returns:
            The test's `statistic`, `p_value` and `note`.
        """
        how = Execution(device=device, client=client, progress=progress)
        return distance_test(self._fit.live("This test"), restrictions, bootstrap, seed, how)

    def delta_method(
        self, function: str | Expression, *, level: float = 0.95, method: str | None = None
    ) -> pd.DataFrame:
        """Estimate a function of the parameters, with its error from equation (22) or the draws.

        Args:
            function: Text such as `"var_shock / (1 - rho^2)"`, or any JAX function of a dict of the
                parameters.
            level, method: Of the interval, as in `conf_int`.

        Returns:
            A frame with the numbers of `tidy()`, and a row for each of the function's values.

        Example:
            >>> result = jaxcov.fit("sty", jaxcov.read_panel("example:wagepan"))
            >>> result.delta_method("var_shock / (1 - rho^2)")[["estimate", "std_error"]].round(3)
                                     estimate  std_error
            parameter
            var_shock / (1 - rho^2)     0.093      0.012
        """
        return function_table(self._fit.at_level(level, method), function, level)

    def overidentification(
        self, *, bootstrap: int | None = None, seed: int = 0, method: str = "weighted"
    ) -> HypothesisTest:
        """Test whether the model could have produced these moments.

        Args:
            method: "weighted" is the chi-square of equation (28), after Satterthwaite (1946).
                "newey" is equation (29), of Newey (1985), which needs ten people for each moment.
            bootstrap: Instead, compare the objective with those of this many recentred replicates.
            seed: For those replicates.

        Returns:
            The test's `statistic`, `df`, `p_value` and `note`.
        """
        require_choice("test", method, ("weighted", "newey"))
        if bootstrap is not None:
            return recentred_test(self._fit.live("This test"), bootstrap, seed, Execution())
        stored = self._findings.newey if method == "newey" else self._findings.overidentification
        if stored and (stored.statistic is not None or self._fit.estimate is None):
            return stored
        estimate = self._fit.live("This test")
        if method == "newey":
            return newey_test(estimate, estimate.geometry.inverse_root, at_any_cost=True)
        return weighted_test(estimate, at_any_cost=True)

    def compare(self, other: Result) -> HypothesisTest:
        """The test that `other`, a fit of the same panel, has the same shared parameters.

        It uses their joint covariance, so `other` may be a fit to changes, or with other weights.
        """
        require_result("compare", other)
        return compare_estimates(self._findings, other._findings)

    def sensitivity(self, *, standardized: bool = False) -> pd.DataFrame:
        """How far each estimate moves when a moment changes by 1: equation (20).

        This is the measure of Andrews, Gentzkow and Shapiro (2017). With `standardized`, the moment
        changes by its standard error. Returns a row for each moment and a column for each
        parameter.
        """
        estimate = self._fit.live("Sensitivity")
        matrix = estimate.sensitivity() @ estimate.problem.bound.listed_derivative(estimate.x).T
        if standardized:
            matrix *= np.sqrt(self._findings.moments.known_variance().variances())[:, None]
        matrix[:, [self._findings.flags.get(n) == "not identified" for n in self.params.index]] = (
            np.nan
        )
        index = pd.MultiIndex.from_frame(
            self.moments.to_frame().drop(columns=["lag", "n", "value"])
        )
        return pd.DataFrame(matrix, index, self.params.index)

    def influential(self, count: int = 5) -> pd.DataFrame:
        """For each parameter, the `count` people or clusters who move its estimate most.

        It names people, so it is in no file that a fit writes.

        Returns:
            A frame with the `parameter`, the `id` or `cluster`, their `share` of its sampling
                variance, and about how far it would move without them, `change_without`.

        Example:
            >>> result = jaxcov.fit("sty", jaxcov.read_panel("example:wagepan"))
            >>> result.influential(1)[["parameter", "id", "share"]].round(2).tail(1)
                    parameter   id  share
            3  var_transitory  813   0.17
        """
        require_count("The number of influential people", count, 1)
        findings = self._findings
        test = findings.scores.test if findings.scores else None
        effects = None if test is None else effects_on_parameters(test)
        if effects is None:
            raise JaxcovError(
                "This needs a fit to a panel, made in this process by minimum distance or maximum "
                "likelihood, with several people or clusters."
            )
        return most_influential(findings.moments, findings, effects, count)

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
            A `Result`, with errors by the delta method.
        """
        from jaxcov.report.macro.frequency import convert

        result = Result(
            convert(self._findings, unit, observed, period, cohort, accepted_codes(accept))
        )
        announce(result.warnings)
        return result

    def _refit(self) -> Callable[[], Findings] | None:
        estimate, se = self._fit.estimate, self._fit.se
        return None if estimate is None else lambda: report_on(release_constraints(estimate), se)


def fit_of(result: Result) -> Fit:
    return result._fit


def require_result(method: str, other: object) -> None:
    if not isinstance(other, Result):
        raise JaxcovError(f"{method} takes another fit's result, not {type(other).__name__}.")


def compare(results: Mapping[Any, Result], what: str) -> HypothesisTest:
    """Test that something is the same in all groups, such as those of `Panel.split`.

    Groups that share clusters or people get their joint covariance.

    Args:
        results: Fits by label, as `fit` returns them for a mapping of panels.
        what: Parameters, stems, expressions or parts of the decomposition, between commas:
            `"rho, var_shock"`, `"lambda"`, `"permanent_share[1985]"`, or `"permanent"` for its mean
            over the dates.

    Returns:
        The `statistic`, `df`, `p_value` and `note` of the fits' own kind of test.
    """
    if not isinstance(results, Mapping):
        raise JaxcovError("compare takes a mapping of results, as fit gives for panel.split(...).")
    for result in results.values():
        require_result("compare", result)
    fits = {group_words(key): r._findings for key, r in results.items()}
    return compare_groups(fits, what)
