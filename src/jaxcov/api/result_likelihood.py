"""The members of a `Result` that only a likelihood or a posterior has."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcov.errors import JaxcovError
from jaxcov.inference.uncertainty import percentiles, quantile
from jaxcov.report.fit import Fit

_MAXIMUM = "a fit by maximum likelihood"
_POSTERIOR = "a posterior from a sampler"


class ResultLikelihood:
    _fit: Fit

    @property
    def aic(self) -> float:
        """After "ml": twice the number of parameters and `means`, less twice the log-likelihood."""
        return self._fit.detail("aic", _MAXIMUM)

    @property
    def bic(self) -> float:
        """After "ml": Schwarz's criterion, with the number of people as the sample's size."""
        return self._fit.detail("bic", _MAXIMUM)

    @property
    def means(self) -> pd.DataFrame:
        """After "ml" or a sampler: the estimated mean of earnings in each group at each date."""
        return pd.DataFrame(self._fit.detail("means", f"{_MAXIMUM}, or {_POSTERIOR}"))

    @property
    def priors(self) -> dict[str, str]:
        """After a sampler: each parameter's prior, in the form that its `priors` takes."""
        return dict(self._fit.detail("priors", _POSTERIOR))

    def diagnostics(self, *, level: float = 0.95) -> pd.DataFrame:
        """After a sampler: a row for each column of `draws`, to judge the chains by.

        It has `mean`, `sd`, `median`, the interval at `level`, `r_hat`, the effective sizes
        `ess_bulk` and `ess_tail`, and the mean's `mc_error`.
        """
        quantile(level)  # refuses a level outside 0:1
        draws = posterior_draws(self._fit, "diagnostics")
        table = pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), "median": draws.median()})
        table["lower"], table["upper"] = percentiles(draws.to_numpy(), level)
        for name in ("r_hat", "ess_bulk", "ess_tail", "mc_error"):
            table[name] = pd.Series(self._fit.findings.details[name], dtype=float)
        return table.rename_axis("parameter")

    def to_arviz(self) -> Any:
        """After a sampler: the free parameters and its statistics, for ArviZ's plots."""
        chains = _chains(self._fit, "to_arviz")
        try:
            import arviz
        except ImportError as error:
            raise JaxcovError(
                'This needs ArviZ. Install it with pip install ".[bayes]" in jaxcov\'s folder.'
            ) from error
        findings = self._fit.findings
        assert findings.posterior is not None
        free = {name: each.copy() for name, each in chains.items() if name not in findings.flags}
        statistics = {
            name: findings.posterior[name].copy() for name in ("diverging", "acceptance_rate")
        }
        groups: dict[str, Any] = {"posterior": free, "sample_stats": statistics}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)  # ArviZ 1 takes the groups as one mapping


def posterior_draws(fit: Fit, purpose: str) -> pd.DataFrame:
    """A row for each chain and draw."""
    chains = _chains(fit, purpose)
    n_chains, n_draws = next(iter(chains.values())).shape
    index = pd.MultiIndex.from_product([range(n_chains), range(n_draws)], names=["chain", "draw"])
    return pd.DataFrame({name: values.ravel() for name, values in chains.items()}, index)


def _chains(fit: Fit, purpose: str) -> dict[str, Float[np.ndarray, "chains draws"]]:
    """The parameters, and the shapes of any shocks that are not normal."""
    findings = fit.findings
    if findings.posterior is None:
        raise fit.refusal(purpose, _POSTERIOR)
    shapes = findings.details["mixture"] | findings.details.get("hierarchy", {})
    return {name: findings.posterior[name] for name in (*findings.params, *shapes)}
