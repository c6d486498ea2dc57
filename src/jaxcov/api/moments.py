"""`Moments`: what a model is fitted to."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxcov.boundary import public
from jaxcov.doubts import accepted_codes
from jaxcov.errors import JaxcovError, option
from jaxcov.files import PathLike
from jaxcov.inference.covariates import suited_to
from jaxcov.inference.findings import HypothesisTest
from jaxcov.inference.hypotheses import long_lag_test
from jaxcov.keywords import grouped, takes
from jaxcov.models.cells import Grid
from jaxcov.models.covariates import Covariate
from jaxcov.models.kernel import CellMap
from jaxcov.models.model import Model, covariates_of
from jaxcov.moments.composition import Covariates
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.importing import import_moments
from jaxcov.moments.protection import protect
from jaxcov.moments.storage import write_moments
from jaxcov.moments.suppression import releasable, shown_errors, suppress, with_safe_variance
from jaxcov.people.origin import Source
from jaxcov.report.display import Section, as_html
from jaxcov.tables.reading.options import DoubtOptions, ReadOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@public
@dataclass(frozen=True, eq=False, repr=False)
class Moments:
    """Covariances of earnings at pairs of dates: equation (13).

    From `Panel.moments` or `read_moments`.

    Example:
        >>> moments = jaxcov.read_panel("example:wagepan").moments()
        >>> len(moments), len(moments.select(max_lag=1))
        (36, 15)
        >>> moments.to_frame()[["s", "t", "n", "value"]].round(3).head(2)
              s     t    n  value
        0  1980  1980  545  0.311
        1  1980  1981  545  0.134
    """

    _set: CovarianceSet
    _source: Source | None = None  # from which a model's covariates are fetched

    def __len__(self) -> int:
        return len(self._set)

    def __repr__(self) -> str:
        return f"<Moments: {self._set.describe()}>"

    def _repr_html_(self) -> str:
        return as_html([Section([self._set.describe()], self.to_frame(), row_labels=False)])

    def __cells__(self, model: Model | None = None) -> tuple[CellMap, Grid]:
        if model is None:
            return self._set.__cells__()
        return suited_to(model, set_of(self, covariates_of(model))).__cells__()

    @property
    def values(self) -> Float[np.ndarray, " moments"]:
        """The covariances as an array, in the order of `to_frame()`."""
        return self._set.values.copy()

    @property
    def n_people(self) -> int | None:
        """How many people are behind them. None if a file did not say."""
        return self._set.n_people

    def to_frame(self) -> pd.DataFrame:
        """A row for each moment: `group`, the dates `s` and `t`, `lag`, people `n`, `value`."""
        return self._set.to_frame()

    @property
    def std_errors(self) -> Float[np.ndarray, " moments"]:
        """The standard error of each value, by person or cluster, with any first stage allowed for.

        After `suppress` they are clustered by atom, as in a file.
        """
        return shown_errors(self._set)

    def plot(self, lags: int | Iterable[int] | None = None, *, ax: Axes | None = None) -> Figure:
        """A figure of the covariances over time or experience, with any 95% bands.

        `lags` defaults to a few short ones, and `ax` to a new figure.
        """
        from jaxcov.report.figures import moments as figures

        scheme = self._set.scheme
        std_errors = np.nan if self._set.variance is None else self.std_errors
        table = figures.moment_table(self._set, None).assign(std_error=std_errors)
        table = figures.with_variables(table)
        table = figures.with_spans(table, scheme.calendar.unit)
        return figures.plot_life_cycle(table, lags, ax, figures.of_changes(scheme))

    def select(
        self,
        where: Callable[[pd.DataFrame], ArrayLike] | ArrayLike | None = None,
        *,
        min_lag: int = 0,
        max_lag: int | None = None,
        min_count: int | None = None,
    ) -> Moments:
        """The `Moments` that meet all these conditions.

        Args:
            where: A mask on the rows of `to_frame()`, or a function of that frame that makes one.
            min_lag, max_lag: The shortest and the longest lag to keep.
            min_count: The fewest people that a moment may rest on.
        """
        lag = self._set.index.lag
        keep = lag >= min_lag
        if max_lag is not None:
            keep &= lag <= max_lag
        if where is not None:
            mask = np.asarray(where(self.to_frame()) if callable(where) else where)
            if mask.dtype != bool or mask.shape != keep.shape:
                raise JaxcovError(f"Select with one True or False for each of {len(self)} moments.")
            keep &= mask
        if min_count is not None:
            keep &= self._set.counts("min_count") >= min_count
        return Moments(self._set.keep(keep, "by selection"), self._source)

    def suppress(self, below: int) -> Moments:
        """The moments of a sample in which nothing can be traced to fewer than `below` people.

        Observations are left out until that many people share each cohort, entry period and
        pattern of observation, so that no difference between sums isolates fewer. A note counts
        them. Moments from a file have no people to leave out, and only lose their small rows.
        """
        return Moments(suppress(self._set, below), self._source)

    def time_aggregated(self, unit: str = "quarter") -> Moments:
        """The same `Moments`, with each observation taken as a mean over shorter periods.

        `unit` is "quarter" or "month". A model that is fitted to them has parameters in that unit.
        """
        return Moments(self._set.time_aggregated(unit), self._source)

    def omega(self) -> Float[np.ndarray, "moments moments"]:
        """The sampling covariance matrix of `values`: equation (14).

        After `suppress` it is clustered by atom, as in a file.
        """
        safe = with_safe_variance(self._set)
        if len(safe) < len(self):
            least = option("min_count", 2 * safe.suppressed_below)
            raise JaxcovError(
                f"Some moments rest on one atom, and have no standard error. Select {least}."
            )
        return safe.known_variance().omega()

    def save(
        self, path: PathLike, *, suppress_below: int | None = None, omega: bool = False
    ) -> None:
        """Write a plain-text file, for `read_moments`. Only a suppressed one is for release.

        Args:
            path: The file to write.
            suppress_below: As in `suppress`. The default is the moments' `min_count`, if above 2.
            omega: Write their sampling covariance too, so that a fit to the file has standard
                errors. With suppression it is clustered by atoms of `suppress_below` people or
                more, and a moment that rests on one atom is left out.
        """
        write_moments(releasable(self._set, suppress_below, omega), path, with_omega=omega)


def set_of(moments: Moments, covariates: Sequence[Covariate] = ()) -> CovarianceSet:
    """Return the record that the public object wraps, with these covariates if it has people."""
    record = moments._set
    if not covariates or moments._source is None:
        return record
    people = moments._source.with_covariates(covariates)
    if record.protected:
        people = protect(people, record.suppressed_below)
    return replace(record, covariates=Covariates(people))


@public
@takes(ReadOptions, DoubtOptions)
def read_moments(
    path: PathLike | pd.DataFrame,
    *,
    by: str | None = None,
    differences: bool | None = None,
    omega: PathLike | ArrayLike | None = None,
    **options: Any,
) -> Moments:
    """Read `Moments` from a file or a data frame. What `Moments.save` wrote needs no options.

    Args:
        path: From elsewhere, a table with the columns `s`, `t`, `value` and perhaps `group` and
            `n`, or a labelled square matrix, full or triangular.
        by: "time" (the default), "experience", or "entry", where `group` is the entry period.
        differences: The moments are of changes. The wave before the first is one period earlier.
        omega: Their sampling covariance, as an array or a file, in the order of the rows.
    """
    reading = grouped(ReadOptions, options)
    accepted = accepted_codes(options["accept"])
    return Moments(import_moments(path, by, differences, omega, reading, accepted))


@public
def macurdy_test(moments: Moments, *, min_lag: int = 3) -> HypothesisTest:
    """Test that earnings growth is uncorrelated at long lags, as it is with no `var_beta`.

    This is the test of MaCurdy (1982), on the mean autocovariance in equation (30). With
    heterogeneous growth that mean tends to `var_beta`. An AR(1) below a unit root pulls it the
    other way, so the test has little power at short lags.

    Args:
        moments: Of changes: `panel.moments(differences=True)`.
        min_lag: The shortest lag in the mean.

    Returns:
        The test's `statistic`, `df` and `p_value`. Its `note` gives the mean and its standard
            error.
    """
    if not isinstance(moments, Moments) or not set_of(moments).scheme.differences:
        raise JaxcovError("MaCurdy's test is on growth. Use panel.moments(differences=True).")
    return long_lag_test(set_of(moments), min_lag)
