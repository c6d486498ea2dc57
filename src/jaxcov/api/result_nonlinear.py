"""The members of a `Result` that only a non-linear process has."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd

from jaxcov.inference.findings import HypothesisTest
from jaxcov.report.fit import Fit

if TYPE_CHECKING:
    from jaxcov.likelihood.nonlinear.features import FittedProcess
    from jaxcov.likelihood.nonlinear.refitter import GridRefitter

Experience = float | Iterable[float] | None
_NONLINEAR = "a non-linear process, such as abb, fitted by its likelihood"


class ResultNonlinear:
    _fit: Fit

    def persistence(
        self, experience: Experience = None, *, average: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """For a non-linear process: how much of its past a state keeps, equation (N6).

        Args:
            experience: At which the shock comes, in periods: one or several. The default is the
                sample's mean.
            average: Give only the mean over ranks and shocks.
            level: That of the intervals, which are pointwise.

        Returns:
            A row for each `experience`, `rank` of the old state, and rank of the `shock`, both in
                twelfths. It has that `state`, the `estimate`, its `std_error`, `lower` and `upper`.
        """
        name = "mean_persistence" if average else "persistence"
        return process_of(self._fit, "persistence").by_age(name, experience, level)

    def dispersion(self, experience: Experience = None, *, level: float = 0.95) -> pd.DataFrame:
        """For a non-linear process: the gap between the shock's outer twelfths, equation (N6).

        `experience` and `level` are as in `persistence`. Returns a row for each `rank`.
        """
        return process_of(self._fit, "dispersion").by_age("dispersion", experience, level)

    def skewness(self, experience: Experience = None, *, level: float = 0.95) -> pd.DataFrame:
        """For a non-linear process: the shock's skewness by its outer twelfths, equation (N6).

        `experience` and `level` are as in `persistence`. Returns a row for each `rank`.
        """
        return process_of(self._fit, "skewness").by_age("skewness", experience, level)

    def shock_responses(
        self, experience: Experience = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """For a non-linear process: expected log earnings after a large shock, equation (N7).

        `experience` and `level` are as in `persistence`. Returns a row for a low, middle and high
        `rank`, a low and a high `shock`, and each number of periods `after` it. The `estimate` is
        the gap to someone of that rank whose shock was the median.
        """
        return process_of(self._fit, "shock_responses").by_age("responses", experience, level)

    def linearity_test(self) -> HypothesisTest:
        """For `abb`: test that the persistent part is an autoregression, equation (N8).

        Under the null its shocks may have any shape, and change with age, but not with the state.
        """
        stored = self._fit.findings.details.get("linearity")
        if stored is None:
            needs = "a fit of abb by its likelihood, with standard errors and free non-linear terms"
            raise self._fit.refusal("linearity_test", needs)
        return HypothesisTest(**stored)

    def fitted_facts(
        self, lags: int | Iterable[int] | None = None, *, by: str | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """For a non-linear process: the facts of `Panel.describe`, in the data and in the fit.

        Args:
            lags, by: As in `describe`.
            seed: Decides the copies of the panel that are drawn from the fit.

        Returns:
            A row for each `fact` and group: its value in the `data`, with its `std_error`; the
                `fitted` value, with its `simulation_error`; and the `gap`.
        """
        from jaxcov.likelihood.nonlinear.fitted_facts import facts_beside_fit

        return facts_beside_fit(refitter_of(self._fit, "fitted_facts"), lags, by, seed)

    def fitted_persistence(self, *, seed: int = 0) -> pd.DataFrame:
        """For a non-linear process: the persistence of earnings themselves, in data and fit.

        It is that of `Facts.persistence`. `seed` and the columns are as in `fitted_facts`, with a
        row for each `past_rank` and `quantile`.
        """
        from jaxcov.likelihood.nonlinear.fitted_facts import persistence_beside_fit

        return persistence_beside_fit(refitter_of(self._fit, "fitted_persistence"), seed)


def process_of(fit: Fit, purpose: str) -> FittedProcess:
    from jaxcov.likelihood.nonlinear.features import FittedProcess

    if not fit.is_nonlinear:
        raise fit.refusal(purpose, _NONLINEAR)
    return FittedProcess(fit.findings)


def refitter_of(fit: Fit, purpose: str) -> GridRefitter:
    from jaxcov.likelihood.nonlinear.refitter import GridRefitter

    if not isinstance(fit.findings.refitter, GridRefitter):
        raise fit.refusal(purpose, f"{_NONLINEAR} in this process, and not a loaded result")
    return fit.findings.refitter
