"""The methods of a `Result` that resample, test and probe an estimate."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from jaxcov.distance.distance_test import distance_test, recentred_test
from jaxcov.distance.overidentification import newey_test, weighted_test
from jaxcov.distance.refitter import ExactRefitter
from jaxcov.errors import JaxcovError, announce, require_choice, require_count
from jaxcov.files import PathLike
from jaxcov.inference.bootstrap import bootstrap, bootstrap_notices
from jaxcov.inference.comparison import compare_estimates
from jaxcov.inference.delta import function_table
from jaxcov.inference.derived import Derive, definitions, derived_table, redrawn, with_derived
from jaxcov.inference.findings import Findings, HypothesisTest
from jaxcov.inference.hypotheses import restriction_test
from jaxcov.inference.influential import most_influential
from jaxcov.inference.refitting import Resampling
from jaxcov.likelihood.ratio import likelihood_ratio_test
from jaxcov.models.expressions import Expression
from jaxcov.report.fit import Fit
from jaxcov.runtime.batch import Execution

if TYPE_CHECKING:
    from jaxcov.simulation.observation import Observe
    from jaxcov.simulation.process import ShockChoice


class ResultInference:
    """The part of `Result` that resamples and tests."""

    def __init__(self, findings: Findings, tables: dict[str, pd.DataFrame] | None = None) -> None:
        self._fit = Fit(findings, tables or {})

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        seed: int = 0,
        chunk_size: int | None = None,
        device: str | None = None,
        client: object = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
        blocks: int | None = None,
    ) -> Self:
        """Redo the first stage, moments, weights and fit on people drawn with replacement.

        It needs a fit made in this process, by any method but a sampler. Clusters are drawn whole.

        Args:
            replicates: How many samples to draw.
            seed: With its number, this alone decides a replicate.
            chunk_size: How many replicates one task holds.
            device: "cpu" or "gpu". The default is every GPU that JAX sees, or else every core. A
                likelihood stays where it was fitted.
            client: A Dask client, or a scheduler's address.
            checkpoint: A folder from which an interrupted run resumes.
            progress: Show a bar. The default is to do so on a terminal or in a notebook.
            blocks: Draw from this many random blocks of people, such as 64, in place of single
                people, after Rao and Wu (1988). A replicate then costs the same at any size of
                panel, and standard errors are noisier. It is for fits that match covariances.

        Returns:
            A new `Result` with the same estimates, whose standard errors come from its `draws`.
                Score intervals stay, as they cover better. Wald's give way to percentiles.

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
        refitter = self._fit.refitter("The bootstrap")
        draws = bootstrap(refitter, Resampling(replicates, seed, how, blocks))
        findings = self._fit.findings
        # What an earlier bootstrap warned of does not hold for these draws.
        kept = [notice for notice in findings.notices if not notice.code.startswith("bootstrap_")]
        new = bootstrap_notices(findings, draws)
        announce(new)
        return type(self)(redrawn(replace(findings, draws=draws, notices=(*kept, *new))))

    def derive(self, rows: Derive) -> Self:
        """Add named functions of the parameters, which summaries, tables and files then show.

        Args:
            rows: Text such as `"half_life = log(0.5) / log(rho)"`, a list of such, or a dict from
                names to text or to JAX functions of a dict of the parameters. Either may name tied
                parameters, earlier rows, a profile's value (`rho[h=10]`), a part of the variance
                (`permanent_share[h=10]`), or a covariance (`corr[older, h=10; younger, h=10]`).

        Returns:
            A new `Result`, with the same estimates and the rows in `derived()`.

        Example:
            >>> result = jaxcov.fit("sty", jaxcov.read_panel("example:wagepan"))
            >>> result = result.derive("half_life = log(0.5) / log(rho)")
            >>> result.derived()[["estimate", "std_error"]].round(2)
                       estimate  std_error
            parameter
            half_life      1.43       0.66
        """
        findings = with_derived(self._fit.findings, definitions(rows))
        return type(self)(findings, self._fit.decompositions)

    def derived(self, *, level: float = 0.95, method: str | None = None) -> pd.DataFrame:
        """The rows from `derive`, as `tidy()` has them. `level` and `method` are `conf_int`'s."""
        return derived_table(self._fit.at_level(level, method), level)

    def bias_corrected(
        self,
        replicates: int | None = None,
        *,
        observe: Observe | None = None,
        shocks: ShockChoice = "normal",
        controls: str | None = None,
        seed: int = 0,
        device: str | None = None,
        client: object = None,
        progress: bool | None = None,
    ) -> Self:
        """Take the estimator's bias off the estimates.

        By default the bias is that of small samples, and the bootstrap finds it. With `observe`,
        indirect inference finds the values that would give these estimates on average, were a
        panel like this one seen through that rule.

        Args:
            replicates: The default is 1,000, or those of an earlier `bootstrap`, or with `observe`,
                100 at each trial value.
            observe, shocks: As in `simulate`, for fits by "md" or "ml".
            controls: A first stage for the simulated panels, as in `montecarlo`. The default is
                period means, if the fit had a first stage.
            seed, device, client, progress: As in `Result.bootstrap`.

        Returns:
            A new `Result`, with standard errors. Its fitted moments and objective stay the fit's.
        """
        from jaxcov.api.estimators import estimate
        from jaxcov.simulation.correction import bias_corrected
        from jaxcov.simulation.observation import as_observe
        from jaxcov.simulation.plan import Correction

        self._fit.refitter("A correction of bias")
        findings = self._fit.findings
        correction = Correction(replicates, as_observe(observe), shocks, controls)
        how = Execution(device=device, client=client, progress=progress)
        corrected = bias_corrected(findings, correction, seed, how, estimate)
        announce(notice for notice in corrected.notices if notice not in findings.notices)
        return type(self)(corrected)

    def wald_test(self, restrictions: str, *, method: str | None = None) -> HypothesisTest:
        """Test restrictions, by default with the score tests behind the intervals: equation (25).

        Args:
            restrictions: Such as `"var_beta = cov_alpha_beta = 0, rho^4 = 0.5"`. A stem stands for
                each of its members, as in `"lambda = 1"`. All that `derive` takes may be named
                too, as in `"permanent[1990] = permanent[1975]"` or `"rho[h=20] = 1"`.
            method: As in `conf_int`. "wald" is Wald's test, equation (26).

        Returns:
            The test's `statistic`, `df`, `p_value` and `note`.

        Example:
            >>> result = jaxcov.fit("sty", jaxcov.read_panel("example:wagepan"))
            >>> test = result.wald_test("rho = 0.9")
            >>> print(f"{test.statistic:.1f} on {test.df:g}, p = {test.p_value:.3f}")
            9.2 on 1, p = 0.004
        """
        return restriction_test(self._fit.at_level(0.95, method), restrictions)

    def distance_test(
        self,
        restrictions: str,
        *,
        bootstrap: int = 999,
        seed: int = 0,
        device: str | None = None,
        client: object = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test restrictions by the rise in the objective, against replicates: equation (27).

        Like `wald_test`, it keeps its size on a bound and where the null loses rank.

        Args:
            restrictions: As in `wald_test`, of the listed parameters alone.
            bootstrap: The number of replicates, which are recentred on the restricted fit.
            seed, device, client, progress: As in `Result.bootstrap`.

        Returns:
            The test's `statistic`, `p_value` and `note`.
        """
        how = Execution(device=device, client=client, progress=progress)
        refitter = self._fit.distance_refitter("The distance test")
        return distance_test(refitter, restrictions, Resampling(bootstrap, seed, how))

    def delta_method(
        self, function: str | Expression, *, level: float = 0.95, method: str | None = None
    ) -> pd.DataFrame:
        """Estimate a function of the parameters, with a standard error by equation (22) or draws.

        Args:
            function: Text such as `"var_shock / (1 - rho^2)"`, or any JAX function of a dict of the
                parameters. It may name all that `derive` takes.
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
            refitter = self._fit.distance_refitter("This test")
            return recentred_test(refitter, Resampling(bootstrap, seed, Execution()))
        findings = self._fit.findings
        stored = findings.newey if method == "newey" else findings.overidentification
        # A fit leaves out a test that is slow, but it can be had now.
        can_compute = isinstance(findings.refitter, ExactRefitter)
        if stored and (stored.statistic is not None or not can_compute):
            return stored
        estimate = self._fit.exact_refitter("This test").estimate
        if method == "newey":
            return newey_test(estimate, estimate.geometry.inverse_root, at_any_cost=True)
        return weighted_test(estimate, at_any_cost=True)

    def compare(self, other: ResultInference) -> HypothesisTest:
        """`jaxcov.compare` of this and `other`, a fit of the same panel."""
        return compare_estimates([self._fit.findings, findings_of(other, "compare")])

    def sensitivity(self, *, standardized: bool = False) -> pd.DataFrame:
        """How far each estimate moves when a moment changes by 1: equation (20).

        This is the measure of Andrews, Gentzkow and Shapiro (2017). With `standardized`, the moment
        changes by its standard error. Returns a row for each moment and a column for each
        parameter.
        """
        estimate = self._fit.distance_refitter("Sensitivity").estimate
        findings = self._fit.findings
        moments = findings.moments
        jacobian = estimate.problem.bound.listed_derivative(estimate.x)
        matrix = estimate.sensitivity() @ jacobian.T
        if standardized:
            matrix *= np.sqrt(moments.known_variance().variances())[:, None]
        unidentified = [findings.flags.get(name) == "not identified" for name in findings.params]
        matrix[:, unidentified] = np.nan
        names = pd.Index(findings.params, name="parameter")
        return pd.DataFrame(matrix, moments.labels(), names)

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
        refitter = self._fit.refitter("Listing influential people")
        return most_influential(self._fit.findings, refitter, count)

    def lr_test(self, other: ResultInference) -> HypothesisTest:
        """The likelihood-ratio test between two fits by "ml" of the same panel: this and `other`.

        The one with fewer parameters is the null. That it is nested in the other is not checked.
        """
        return likelihood_ratio_test(self._fit.findings, findings_of(other, "lr_test"))


def findings_of(other: object, taker: str) -> Findings:
    """Return the findings of `other`, or refuse it in the name of the function `taker`."""
    if not isinstance(other, ResultInference):
        raise JaxcovError(f"{taker} takes another fit's result, not {type(other).__name__}.")
    return other._fit.findings
