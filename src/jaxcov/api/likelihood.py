"""Results of maximum likelihood and of the posterior samplers."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxcov.api.result import Result, fit_of, require_result
from jaxcov.boundary import public
from jaxcov.errors import JaxcovError, option, require_choice
from jaxcov.inference.findings import Findings, HypothesisTest
from jaxcov.inference.fitting import INTERVALS
from jaxcov.inference.uncertainty import percentiles, quantile
from jaxcov.likelihood.options import METHODS, Sampling
from jaxcov.likelihood.ratio import likelihood_ratio_test
from jaxcov.models.expressions import Expression
from jaxcov.models.model import Model
from jaxcov.moments.moment_set import MomentSet


class _FromPanel(Result):
    @property
    def means(self) -> pd.DataFrame:
        """The mean of earnings in each group at each date, which is estimated with the rest."""
        return pd.DataFrame(self._findings.details["means"])


@public
class LikelihoodResult(_FromPanel):
    """A `Result` of `fit(method="ml")`: equation (32), with the errors of equation (33)."""

    @property
    def aic(self) -> float:
        """Twice the number of parameters, `means` included, less twice the log-likelihood."""
        return self._findings.details["aic"]

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the number of people as the sample's size."""
        return self._findings.details["bic"]

    def lr_test(self, other: Result) -> HypothesisTest:
        """The likelihood-ratio test between this fit and `other`, of the same panel.

        The one with fewer parameters is the null. That it is nested in the other is not checked.
        """
        require_result("lr_test", other)
        return likelihood_ratio_test(self._findings, fit_of(other).findings)

    def _refit(self) -> Callable[[], Findings] | None:
        from jaxcov.likelihood.estimators import unconstrained_refit

        return unconstrained_refit(self._findings)


@public
class PosteriorResult(_FromPanel):
    """A `Result` of a sampler: the posterior of equation (35).

    `params` are its means, `std_errors` its standard deviations, and `conf_int` its equal-tailed
    intervals. There are no p-values.
    """

    @property
    def draws(self) -> pd.DataFrame:
        """By chain and draw: the parameters, and the shapes of any mixtures."""
        chains = self._chains()
        shape = next(iter(chains.values())).shape
        index = pd.MultiIndex.from_product(map(range, shape), names=["chain", "draw"])
        return pd.DataFrame({name: values.ravel() for name, values in chains.items()}, index)

    @property
    def failures(self) -> pd.Series:
        """Empty, since no draw is set aside. Divergences are counted in `warnings`."""
        return pd.Series(name="failure", dtype=str)

    @property
    def priors(self) -> dict[str, str]:
        """Each parameter's prior, in the form that `fit(priors=)` takes."""
        return dict(self._findings.details["priors"])

    def diagnostics(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each column of `draws`, to judge the chains by.

        It has `mean`, `sd`, `median`, the interval at `level`, `r_hat`, the effective sizes
        `ess_bulk` and `ess_tail`, and the mean's `mc_error`.
        """
        quantile(level)  # refuses a level outside 0:1
        draws = self.draws
        table = pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), "median": draws.median()})
        table["lower"], table["upper"] = percentiles(draws.to_numpy(), level)
        for name in ("r_hat", "ess_bulk", "ess_tail", "mc_error"):
            table[name] = pd.Series(self._findings.details[name], dtype=float)
        return table.rename_axis("parameter")

    def to_arviz(self) -> Any:
        """The free parameters and the sampler's statistics, for ArviZ's plots and summaries."""
        try:
            import arviz
        except ImportError as error:
            raise JaxcovError(
                'This needs ArviZ. Install it with pip install ".[bayes]" in jaxcov\'s folder.'
            ) from error
        recorded, flags = self._findings.posterior or {}, self._findings.flags
        groups: dict[str, Any] = {
            "posterior": {n: v.copy() for n, v in self._chains().items() if n not in flags},
            "sample_stats": {n: recorded[n].copy() for n in ("diverging", "acceptance_rate")},
        }
        # ArviZ 1 takes the groups as one mapping.
        older = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if older else arviz.from_dict(groups)

    def delta_method(
        self, function: str | Expression, *, level: float = 0.95, method: str | None = None
    ) -> pd.DataFrame:
        """A function at the posterior means, with its spread and interval over the draws.

        `function`, `level` and `method` are as in `Result.delta_method`, and so is the frame.
        """
        return super().delta_method(function, level=level, method=method).assign(p_value=math.nan)

    def wald_test(self, restrictions: str, *, method: str | None = None) -> HypothesisTest:
        """For any `restrictions` and `method`, only a `note`: a posterior has no p-values."""
        instead = option("method", "ml")
        note = f"A posterior has no p-values. Use its intervals or its draws, or {instead}."
        return HypothesisTest(f"Wald test of {restrictions}", note=note)

    def _chains(self) -> dict[str, Any]:
        findings = self._findings
        assert findings.posterior is not None
        shapes = findings.details["mixture"] | findings.details.get("hierarchy", {})
        return {name: findings.posterior[name] for name in (*findings.params, *shapes)}


RESULTS: dict[str, type[Result]] = {
    method: LikelihoodResult if method == "ml" else PosteriorResult for method in METHODS
}


def check_method(method: str, weights: str, intervals: str, sampling: Sampling) -> None:
    require_choice("method", method, ("md", "smm", *METHODS))
    sampling.refuse_unused(method)
    require_choice("kind of interval", intervals, INTERVALS)
    if method != "md" and weights != "identity":
        raise JaxcovError(
            f"{option('weights', weights)} does not apply to {option('method', method)}."
            f" Remove it, or use {option('method', 'md')}. Sampling weights go in "
            f"{option('person_weight')}."
        )


def fit_panel(
    model: Model, moments: MomentSet, method: str, seed: int, options: Mapping[str, Any]
) -> Result:
    from jaxcov.likelihood.estimators import estimate

    return RESULTS[method](estimate(model, moments, method, seed, **options))
