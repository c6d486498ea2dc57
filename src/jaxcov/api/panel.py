"""`Panel`: the estimation sample."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcov.boundary import public
from jaxcov.errors import JaxcovError, Notice, announce
from jaxcov.files import PathLike
from jaxcov.keywords import takes
from jaxcov.people.histories import Histories, People
from jaxcov.people.origin import Source, long_frame, open_panel
from jaxcov.people.variance_break import VarianceBreak, variance_break
from jaxcov.report.display import as_html
from jaxcov.report.panel_outline import describe, panel_section
from jaxcov.tables.reading.formats import example_columns
from jaxcov.tables.reading.options import (
    DoubtOptions,
    FamilyOptions,
    ForEach,
    PanelOptions,
    PeriodOptions,
    ReadOptions,
    RoleOptions,
    ScratchOptions,
    TableOptions,
)

if TYPE_CHECKING:
    from jaxcov.api.facts import Facts
    from jaxcov.api.moments import Moments
    from jaxcov.models.covariates import Covariate
    from jaxcov.report.macro.chain import MarkovChain


@public
@takes(TableOptions, RoleOptions, FamilyOptions, PeriodOptions, DoubtOptions, required=["y"])
class Panel:
    """People's log earnings over time, from a pandas, polars or Arrow table.

    Args:
        frame: One row a person and period, or with `wide`, one row a person.

    Example:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"who": [1, 1, 2, 2, 3], "year": [1990, 1991, 1990, 1991, 1991]})
        >>> frame["lwage"] = [2.1, 2.3, 1.7, 1.6, 2.0]
        >>> panel = jaxcov.Panel(frame, id="who", time="year", y="lwage")
        >>> panel.n_people, panel.n_observations
        (3, 5)
    """

    def __init__(self, frame: object, **options: Any) -> None:
        if isinstance(frame, str | os.PathLike):
            raise JaxcovError("Panel takes a data frame. To read a file, use jaxcov.read_panel.")
        self._source = open_panel(frame, options)

    @property
    def n_people(self) -> int:
        """How many people have at least one observation."""
        return self._source.people.outline.n_people

    @property
    def n_observations(self) -> int:
        """How many values are observed, over people, waves and variables."""
        return self._source.people.outline.n_observations

    @property
    def notices(self) -> tuple[Notice, ...]:
        """What was left out, converted or doubted, each with a `code` and a `message`."""
        return self._source.people.outline.notices

    def residualize(self, formula: ForEach) -> Panel:
        """Take out the first stage, which is the regression of equation (1).

        Args:
            formula: Such as `"C(year) + educ + I(exper**2)"`. It may use any column of the data,
                and each variable gets its own coefficients. A mapping gives each its own formula.

        Returns:
            The panel of residuals. Standard errors and the bootstrap account for the regression,
            and `first_stage` gives its coefficients.
        """
        return panel_of(self._source.residualize(formula))

    def first_stage(self, *, suppress_below: int | None = None) -> pd.DataFrame:
        """The coefficients of equation (1), after `residualize`.

        Args:
            suppress_below: As in `Moments.suppress`. A term with a category of fewer people has no
                numbers, and then nor has the intercept.

        Returns:
            A row for each `term`, and each `variable` if there are several: its `estimate`, and
            the `std_error` by person or cluster. A collinear term has no row.

        Example:
            >>> panel = jaxcov.read_panel("example:wagepan", controls="educ + exper")
            >>> panel.first_stage().round(3)
                    term  estimate  std_error
            0  Intercept     0.012      0.113
            1       educ     0.108      0.009
            2      exper     0.056      0.004
        """
        from jaxcov.moments.coefficients import coefficients

        return coefficients(self._trimmed(suppress_below), suppress_below)

    def mean_profile(
        self, *, net_of: str | Iterable[str] = (), step: int = 1, suppress_below: int | None = None
    ) -> pd.DataFrame:
        """Mean earnings by periods since entry, before any first stage took them out.

        Args:
            net_of: Columns in the first stage, such as "year". Their estimated effects are held at
                the sample's mean. Put experience in the formula too, or they take up its effect.
            step: Pool this many periods in a row, as `Result.markov_chain` does.
            suppress_below: As in `Moments.suppress`.

        Returns:
            A row for each `experience` with two people or more: the `mean` of log earnings, its
            `std_error` by person or cluster, the mean of their `level`, and the `n` people.

        Example:
            >>> panel = jaxcov.read_panel("example:wagepan", experience="exper")
            >>> panel.mean_profile(step=5).round(2).head(2)
               experience  mean  std_error  level    n
            0           0  1.48       0.02   5.02  464
            1           5  1.72       0.02   6.30  542
        """
        from jaxcov.moments.means import mean_profile

        return mean_profile(self._trimmed(suppress_below), net_of, step)

    def _trimmed(self, least: int | None) -> People:
        """The people, less the observations that suppression below `least` leaves out."""
        from jaxcov.moments.protection import protect

        return self._source.people if least is None else protect(self._source.people, least)

    def check_chain(
        self,
        chain: MarkovChain,
        lags: int | Iterable[int] | None = None,
        *,
        by: str | None = None,
        replicates: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Set the facts of `describe` beside those of a chain, drawn for these people and dates.

        Use the panel that was fitted. Only the ages that the chain has are compared, and for a
        chain with a `step`, the data is put in the same periods.

        Args:
            chain: From `Result.markov_chain`.
            lags, by: As in `describe`. Lags count the panel's periods, in multiples of `step`.
            replicates: How many copies of the panel to draw. The default makes 100,000 people, in
                at most 50 copies.
            seed: Decides the draws.

        Returns:
            A row for each `fact` and group: its value in the `data`, with its `std_error`; its mean
            over the copies from the `chain`, with its `simulation_error`; and the `gap`.
        """
        from jaxcov.report.macro.comparison import compare_facts

        return compare_facts(chain, self._source.people, lags, by, replicates, seed)

    def where(self, condition: str) -> Panel:
        """Keep some observations.

        Args:
            condition: Such as `"age <= 55 and educ >= 12"`. It may use any column of the data.
                `lag` and `person_min` see all of a person's rows, with earnings or not.

        Returns:
            The panel of those for which it holds. A first stage is run again on them.
        """
        return panel_of(self._source.where(condition))

    def split(self, column: str) -> dict[str, Panel]:
        """Divide the panel into groups, each with a first stage of its own.

        Args:
            column: A column of the data, or an expression such as `"educ >= 16"`.

        Returns:
            A panel for each value. A group that makes no panel is left out, with a warning.
        """
        groups, failures = groups_of(self, column)
        announce(failures)
        return groups

    def describe(
        self,
        lags: int | Iterable[int] | None = None,
        *,
        by: str | Iterable[str] | None = None,
        window: int | None = None,
        suppress_below: int | None = None,
        facts: str | Iterable[str] | None = None,
        ranks: int | Iterable[float] | None = None,
        zeros: str | None = None,
        split: str | None = None,
    ) -> Facts:
        """Facts that need no model: inequality, the shape of changes, mobility, and attrition.

        Args:
            lags: Changes are over so many periods. The default is the shortest gap between waves,
                and five years if the panel has it.
            by: Groupings to cross: columns, expressions, "time", "experience", "cohort", "rank" (of
                recent earnings), "current_rank" or "permanent_rank", at a change's earlier date.
                `"changed(firm)"` parts movers from stayers. The default pools everyone.
            window: The periods in a moving window, for the window decomposition. The default is
                the whole history, but five years in groups other than cohorts.
            suppress_below: As in `Moments.suppress`. A fact is withheld if a count behind it is
                smaller, or if leaving people out moves it by more than its standard error.
            facts: Names, such as "gini", "p90_p10_change[5]" or "top_1", in place of the usual
                facts. "grid" stands for those of the Global Repository of Income Dynamics.
            ranks: How many equal groups of rank, by default 10, or the percentiles that part them.
            zeros: A condition, such as `"earnings == 0"`, for the rows with no y that had no
                earnings. Arc changes and permanent earnings count those. "none" marks no row.
            split: As in `Panel.split`. Each group has its own first stage and its own ranks.

        Returns:
            `Facts`, whose `tidy()` has each one's value and standard error.

        Example:
            >>> facts = jaxcov.read_panel("example:wagepan").describe(1).tidy()
            >>> round(float(facts.set_index("fact")["value"]["var_change[1]"]), 3)
            0.197
        """
        from jaxcov.api.facts import describe_source
        from jaxcov.facts.request import Question

        question = Question(lags, by, window, facts, ranks, zeros)
        return describe_source(self._source, question, suppress_below, split)

    def measure(self, targets: Any) -> pd.DataFrame:
        """Moments of your own, or facts, with their standard errors and no model.

        Args:
            targets: One or a list, as for `SimulatedMoments`: text such as `"mean(d(y)^3)"` or
                `"var[t=1984]"`, or a JAX function of one person's `y` and `h`.

        Returns:
            The columns fact, value, std_error, and n, which counts people or clusters.

        Example:
            >>> panel = jaxcov.read_panel("example:wagepan")
            >>> round(float(panel.measure("var(d(y))")["value"][0]), 3)
            0.197
        """
        from jaxcov.facts.targets import measured_table

        return measured_table(self._source.people, targets)

    def moments(
        self,
        *,
        by: str = "time",
        differences: bool = False,
        raw_products: bool = False,
        min_count: int = 2,
        min_lag: int = 0,
        max_lag: int | None = None,
        span: int | None = None,
    ) -> Moments:
        """The empirical autocovariances of equation (13).

        Args:
            by: "time", "experience" or "entry".
            differences: Use changes between consecutive waves.
            raw_products: Use mean products, without centring.
            min_count: Leave out moments that rest on fewer people.
            min_lag: Leave out shorter lags.
            max_lag: Leave out longer lags.
            span: With `differences`, use changes over this many periods, wherever both ends are
                waves.

        Returns:
            `Moments`, to fit, to plot, or to save for use outside a data centre.
        """
        from jaxcov.api.moments import Moments
        from jaxcov.moments.empirical import compute_moments

        taken = compute_moments(
            self._source.people,
            by=by,
            differences=differences,
            raw_products=raw_products,
            min_count=min_count,
            min_lag=min_lag,
            max_lag=max_lag,
            span=span,
        )
        return Moments(taken, self._source)

    def variance_break(
        self, at: str | int, *, degree: int = 6, by: str = "time", min_count: int = 10
    ) -> VarianceBreak:
        """Test for a jump in the variance from the period `at`, net of a polynomial in time.

        Args:
            at: The first period after the break, such as 1984 or "1984Q1".
            degree: That of the polynomials.
            by: "time" uses the people seen before `at`. "entry" uses each entry cohort's
                variances, and adds a polynomial in experience.
            min_count: Leave out variances that rest on fewer people.

        Returns:
            A `VarianceBreak`, with the size of the jump and its test.
        """
        variables = self._source.people.outline.variables
        if len(variables) > 1:
            raise JaxcovError(
                "The test for a break is of one variable. Read a panel with only that."
            )
        histories = self._source.people.in_memory("The test for a break")
        return variance_break(histories, at, degree=degree, by=by, min_count=min_count)

    def to_frame(self) -> pd.DataFrame:
        """The sample as a table, net of any first stage.

        Returns:
            A row for each person and period. Columns have the names of the options that chose
            them, and `experience` is in periods.
        """
        return long_frame(self._histories)

    @property
    def _histories(self) -> Histories:
        return self._source.people.in_memory("A data frame")

    def __repr__(self) -> str:
        return describe(self._source.people.outline)

    def _repr_html_(self) -> str:
        return as_html([panel_section(self._source.people.outline)])


def panel_of(source: Source) -> Panel:
    """The public object for people who have been read or simulated."""
    panel = Panel.__new__(Panel)
    panel._source = source
    return panel


def groups_of(panel: Panel, column: str) -> tuple[dict[str, Panel], list[Notice]]:
    """As `Panel.split`, but the warnings are returned, and not issued."""
    groups, failures = panel._source.split(column)
    return {name: panel_of(group) for name, group in groups.items()}, failures


def source_behind(panel: Panel) -> Source:
    return panel._source


def people_of(panel: Panel, covariates: Sequence[Covariate] = ()) -> People:
    return panel._source.with_covariates(covariates) if covariates else panel._source.people


def released_notices(panel: Panel, least: int) -> tuple[Notice, ...]:
    """The panel's notices as they may leave a data centre, with no count below `least`."""
    from jaxcov.moments.protection import notices_for_release

    whole = people_of(panel).outline
    trimmed = panel._trimmed(least).outline
    return tuple(notices_for_release(whole, trimmed, least))


@public
@takes(
    TableOptions,
    RoleOptions,
    FamilyOptions,
    PanelOptions,
    ReadOptions,
    DoubtOptions,
    ScratchOptions,
)
def read_panel(path: PathLike, *, client: Any = None, **options: Any) -> Panel:
    """Read a panel from delimited text, Stata, SPSS, SAS, R, Excel, Parquet or Feather.

    What a file leaves open, such as its delimiter, is found from the file unless it is given.

    Args:
        path: A file; a folder or a glob of the parts of one panel; or `"example:wagepan"`, which
            supplies `id`, `time` and `y`.
        client: A Dask client, cluster or address, whose workers read the parts and return sums.

    Returns:
        A `Panel`. Its `notices` say what was left out, converted or doubted.

    Example:
        >>> panel = jaxcov.read_panel("example:wagepan", experience="exper", controls="C(year)")
        >>> panel.n_people, panel.n_observations
        (545, 4360)
    """
    for role, column in example_columns(path).items():
        if not options[role]:
            options[role] = column
    return panel_of(open_panel(path, options, client))
