"""`Study`: what a Monte Carlo study found."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcov.boundary import public
from jaxcov.errors import Notice, notice_records, require_choice
from jaxcov.inference.uncertainty import quantile
from jaxcov.report.display import Section, as_html, as_text
from jaxcov.report.record import plain
from jaxcov.report.summary import number
from jaxcov.simulation import statistics
from jaxcov.simulation.plan import ESTIMATOR, Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVEL = 0.95  # of the intervals and tests that are printed
# The printed columns, with their headings: first those in the parameters' units, then shares.
_SHOWN = {
    "true": "True",
    "mean": "Mean",
    "bias": "Bias",
    "bias_error": "(error)",
    "sd": "SD",
    "mean_std_error": "Mean SE",
    "rmse": "RMSE",
}
_SHARES = {"coverage": "95% coverage", "coverage_all": "(of all)", "at_bound": "At bound"}


@public
@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The result of `montecarlo`.

    Every table starts with the columns `truth`, `people`, `fit`, `method` and `weights`. Then
    come any of `estimator`, `periods`, `shocks` and `observe` that the study compares, and one such
    as `true_rho` for each list of true values.
    """

    _outcomes: tuple[Outcome, ...]
    _seed: int
    _shortcut: bool

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each replicate and parameter, failed replicates too.

        The columns are `replicate`, `parameter`, `true`, `estimate`, `std_error`, `at_bound` and
        `status`, which is "converged" or says how the fit failed.
        """
        return statistics.stacked(self._outcomes, statistics.draws_table)

    @property
    def pvalues(self) -> pd.DataFrame:
        """A row for each replicate and test; NaN where the test could not be computed."""
        return statistics.stacked(self._outcomes, statistics.p_values_table)

    @property
    def failures(self) -> pd.DataFrame:
        """A row for each `replicate` that the statistics leave out, with its `failure`."""
        return statistics.stacked(self._outcomes, statistics.failures_table)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """What needs attention in this study. Each has a `code` and a `message`."""
        found = []
        for label, outcome in self._labelled():
            for notice in (*outcome.notices, *_failure_notices(outcome)):
                if notice.warning:
                    found.append(Notice(notice.code, f"In {label}: {notice.message}"))
        return tuple(found)

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter, over the replicates that converged.

        It has the `true` value, and the estimates' `mean`, `bias`, `sd`, `rmse` and
        `mean_std_error`. `bias_error` is the simulation error of `bias`. `coverage` is the share of
        the `intervals` at `level` that hold the true value; an estimate `at_bound` has none but a
        score interval. `coverage_all` is the share of all replicates, the `failed` ones too.
        """
        return statistics.stacked(self._outcomes, partial(statistics.statistics_table, level=level))

    def side_by_side(self, statistic: str = "bias") -> pd.DataFrame:
        """One `statistic` of `tidy`, with the estimators side by side.

        The rows are the parameters, at each point of the study's other lists.
        """
        table = self.tidy()
        cases = self._cases
        require_choice("statistic", statistic, table.columns.drop([*cases, "parameter"]))
        of_estimator = [name for name in cases if name in (ESTIMATOR, "fit", "method", "weights")]
        of_data = [name for name in cases if name not in of_estimator]
        rows = [name for name in of_data if table[name].nunique(dropna=False) > 1]
        labels = statistics.case_labels(self._outcomes, of_estimator)
        table[ESTIMATOR] = np.repeat(labels, [len(each.true) for each in self._outcomes])
        by_case = table.groupby([*rows, "parameter", ESTIMATOR], sort=False, dropna=False)
        return by_case[statistic].first().unstack(sort=False)

    def rejections(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each test, with its `rejection_rate` at a size of 1 less `level`.

        The rate is of the times that the test was `computed`, and `rate_error` is its standard
        error.
        """
        quantile(level)  # refuses a level that is no probability
        return statistics.stacked(self._outcomes, partial(statistics.rejections_table, level=level))

    def plot(
        self, params: str | Iterable[str] | None = None, *, ax: "Axes | None" = None
    ) -> "Figure":
        """A figure with histograms of the estimates, and the true values.

        `params` defaults to the first few. `ax` takes a single parameter.
        """
        from jaxcov.report.figures.distributions import plot_study

        return plot_study(self.draws, self._cases, params, ax)

    def plot_bias(
        self,
        params: str | Iterable[str] | None = None,
        *,
        against: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """A figure of each parameter's bias, with 95% bands for its simulation error.

        It is drawn `against` "people", "periods" or a parameter with a list of true values. The
        default is the first of those that varies. `params` and `ax` are as in `plot`.
        """
        from jaxcov.report.figures.studies import plot_bias

        return plot_bias(self.tidy(), self._cases, params, against, ax)

    def plot_power(
        self,
        tests: str | Iterable[str] | None = None,
        *,
        against: str | None = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """A figure of the rejection rate of each of `tests`, at a size of 1 less `level`.

        `against` is as in `plot_bias`, but a list of true values comes first. `ax` takes one test.
        """
        from jaxcov.report.figures.studies import plot_power

        return plot_power(self.rejections(level=level), self._cases, tests, against, level, ax)

    def to_dict(self) -> dict[str, Any]:
        """What the command prints as JSON."""
        fits = {}
        for label, outcome in self._labelled():
            table = statistics.statistics_table(outcome, _LEVEL).set_index("parameter")
            tests = statistics.rejections_table(outcome, _LEVEL).set_index("test")
            fits[label] = {
                **outcome.case.columns,
                "weights": outcome.case.weights if outcome.case.weights else None,
                **table.to_dict(),
                "failed": (outcome.status != "converged").sum(),
                "tests": tests.to_dict("index"),
            }
        return plain(
            {
                "replicates": len(self._outcomes[0].status),
                "seed": self._seed,
                "shortcut": self._shortcut,
                "fits": fits,
                "warnings": notice_records(self.warnings),
            }
        )

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    def _sections(self) -> list[Section]:
        return [Section([self._heading()]), *map(_section, self._outcomes)]

    @property
    def _cases(self) -> list[str]:
        return statistics.case_columns(self._outcomes)

    def _labelled(self) -> list[tuple[str, Outcome]]:
        labels = statistics.case_labels(self._outcomes, self._cases)
        return list(zip(labels, self._outcomes, strict=True))

    def _heading(self) -> str:
        source = "Gaussian moments" if self._shortcut else "full panels"
        replicates = len(self._outcomes[0].status)
        return f"Monte Carlo study: {replicates:,} replicates of {source}, seed {self._seed}"


def _section(outcome: Outcome) -> Section:
    """Show one case: its heading, its table, its tests and its notes."""
    truth, people, fit, method, weights, further = outcome.case
    how = f"{weights} weights" if weights else method
    estimator = f"{fit} by {how}" if fit else "a function"
    if ESTIMATOR in further:
        estimator = f"{further[ESTIMATOR]}: {estimator}"
    others = [f"{name}={value}" for name, value in further.items() if name != ESTIMATOR]
    source = ", ".join([truth, *others])
    failed = (outcome.status != "converged").sum()
    heading = f"{estimator}, on {people:,} people from {source}: {failed:,} failed"

    table = statistics.statistics_table(outcome, _LEVEL).set_index("parameter")
    shown = None
    if table["mean"].notna().any():
        shown = table[list(_SHOWN)].map(number).rename(columns=_SHOWN).rename_axis(None)
        for column, title in _SHARES.items():
            shown[title] = table[column].map(_per_cent)
        is_filled = (shown != "").any()
        shown = shown.loc[:, is_filled]
    lines = []
    for test, rate, _, computed in statistics.rejections_table(outcome, _LEVEL).to_numpy():
        if computed:
            lines.append(f"{test}: rejected at 5% in {rate:.1%} of {computed:,}")
        else:
            lines.append(f"{test}: not computed")
    lines += [notice.message for notice in outcome.notices if not notice.warning]
    return Section([heading], shown, lines)


def _per_cent(share: float) -> str:
    return "" if np.isnan(share) else f"{share:.1%}"


def _failure_notices(outcome: Outcome) -> list[Notice]:
    reasons = statistics.failures_table(outcome)["failure"].value_counts()
    if reasons.empty:
        return []
    why = ", ".join(f"{reason}: {count:,}" for reason, count in reasons.items())
    message = (
        f"{reasons.sum():,} of {len(outcome.status):,} replicates failed ({why}), and are left out "
        "of the statistics. They are often the most extreme ones."
    )
    return [Notice("replicate_failures", message)]
