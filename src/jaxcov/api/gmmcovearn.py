"""`gmmcovearn`: the Stata command's options, names and output."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcov.api.result import Result
from jaxcov.boundary import public
from jaxcov.errors import announce
from jaxcov.files import PathLike
from jaxcov.inference.findings import HypothesisTest
from jaxcov.keywords import grouped, takes
from jaxcov.people.register.opening import input_files
from jaxcov.report.record import plain
from jaxcov.stata.conventions import interpret
from jaxcov.stata.estimation import StataRun, run
from jaxcov.stata.printout import fit_statistics, printout
from jaxcov.stata.sample import SampleOptions, read_sample
from jaxcov.tables.reading.options import DoubtOptions, ReadOptions
from jaxcov.tables.writing import check_output, write_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@public
@dataclass(frozen=True, eq=False, repr=False)
class GmmcovearnResult:
    """A fit that prints as gmmcovearn does, with gmmcovearn's corrected standard errors."""

    _run: StataRun

    @property
    def params(self) -> pd.Series:
        """The estimates, under gmmcovearn's names."""
        return self._corrected.params

    @property
    def std_errors(self) -> pd.Series:
        """gmmcovearn's corrected standard errors. On unbalanced data, prefer those of `result`."""
        return self._corrected.std_errors

    @property
    def converged(self) -> bool:
        """Whether the search converged to a minimum."""
        return self._corrected.converged

    @property
    def result(self) -> Result:
        """The same fit under jaxcov's names, with its sandwich, bootstrap, tables and figures."""
        return Result(self._run.ours)

    @property
    def saved(self) -> dict[str, Any]:
        """Stata's `e()`: `b`, `V`, `nummoment`, and `moment1`, `perm1`, `temp1`, ... by cohort."""
        saved = {"b": self.params, "V": self._corrected.cov, "nummoment": len(self.result.moments)}
        moments = self.result.moments.to_frame().sort_values(["lag", "s"])
        parts = self.result.decomposition().groupby("group", sort=False)
        for number, (group, own) in enumerate(parts, start=1):
            own_moments = moments[moments.group == group]
            saved[f"moment{number}"] = own_moments.set_index(["s", "t"])["value"]
            saved[f"perm{number}"] = own.set_index("time")["permanent"]
            saved[f"temp{number}"] = own.set_index("time")["persistent"]
        return saved | fit_statistics(self._run)

    def test(self, restrictions: str) -> HypothesisTest:
        """Stata's Wald `test` of `restrictions` such as `"p2 = p3 = 1"` or `"_b[rho] = 0"`."""
        with_bare_names = re.sub(r"_b\[/?(\w+)\]", r"\1", restrictions)
        return self._corrected.wald_test(with_bare_names)

    def moments_table(self) -> pd.DataFrame:
        """What `newdataname` holds, ordered by lag, cohort and year."""
        moments = self._run.ours.covariances
        lag = moments.index.lag
        averages = moments.pools.averages
        if averages is None:
            averages = np.full((len(lag), 3), np.nan)
        mean_experience, _, mean_product = averages.T
        # For experience x at the earlier date, x (x + lag) less lag times x is its square.
        mean_square = mean_product - lag * mean_experience
        table = pd.DataFrame(
            {
                "moment": moments.values,
                "aveexp": mean_experience,
                "aveexp2": mean_square,
                "nobsmoment": moments.n,
            }
        )
        order = np.lexsort((moments.index.s, moments.index.group, lag))
        return table.iloc[order].reset_index(drop=True)

    def graph(self, ax: Axes | None = None) -> Figure:
        """A figure of the variance's parts by cohort, on `ax` if given.

        The AR or ARMA part counts as transitory.
        """
        from jaxcov.report.figures.decomposition import plot_decomposition

        table = self.result.decomposition()
        table = table.rename(columns=lambda name: name.replace("persistent", "transitory"))
        return plot_decomposition(table, ax, level=None)

    def to_dict(self) -> dict[str, Any]:
        """What the command prints as JSON."""
        saved = {}
        for name, value in self.saved.items():
            has_labels = isinstance(value, pd.Series | pd.DataFrame)
            saved[name] = value.to_numpy() if has_labels else value
        more = {
            "sandwich_std_errors": Result(self._run.sandwich).std_errors.to_dict(),
            "least_squares_std_errors": Result(self._run.least_squares).std_errors.to_dict(),
            "iteration_log": self._run.log,
            "saved": saved,
        }
        return self._corrected.to_dict() | plain(more)

    def __repr__(self) -> str:
        return printout(self._run)

    @property
    def _corrected(self) -> Result:
        return Result(self._run.corrected)


@public
@takes(ReadOptions, DoubtOptions)
def gmmcovearn(
    data: pd.DataFrame | PathLike,
    stub: str,
    *,
    yearn: int,
    modeln: int = 1,
    firstyr: int | str | None = None,
    cohortn: int = 1,
    cohortvar: str = "cohort",
    firstcohort: int | str | None = None,
    expvar: str | None = None,
    agevar: str | None = None,
    stvalue: str | Sequence[float] | None = None,
    newdataname: PathLike | None = None,
    where: str | None = None,
    **options: Any,
) -> GmmcovearnResult:
    """Run the Stata command of Doris, O'Neill and Sweetman (2010): equations (8) and (9).

    As there, the fit is unconstrained and has identity weights.

    Args:
        data: A wide file or data frame, with a row for each person.
        stub: What the columns of earnings start with: "y" for `y1994`.
        yearn, firstyr: How many years, from which. The default is the first in the data.
        modeln: 1 is a fixed effect and an AR(1), and 3 adds growth. In the 2010 paper, 5 and 7 add
            cohorts to those; in release 1.0.1, they add a random walk. The next even number has an
            ARMA(1,1). `expvar`, or `cohortn > 1` with `modeln <= 4`, selects the release's numbers.
        cohortn, cohortvar, firstcohort: How many cohorts, their column, and the first, which
            defaults to the first in the data. Neither years nor cohorts need go up by one.
        expvar, agevar: The stub of the columns of experience, or in the paper's numbering, of age.
        stvalue: Starting values, in gmmcovearn's order, which are then used alone. Without them,
            the lowest minimum from the original's start and from jaxcov's own is reported.
        newdataname: A file for `moments_table()`. With no suffix, it gets .dta.
        where: Stata's `if`.

    Returns:
        An object that prints as gmmcovearn does. Its `saved` is Stata's `e()`, and its `result` is
            the same fit as a `Result`.
    """
    choice = interpret(modeln, cohortn, expvar, agevar)
    if newdataname is not None:
        if not Path(newdataname).suffix:
            newdataname = f"{newdataname}.dta"
        check_output(newdataname, input_files(data))
    experience = None
    if choice.growth or choice.walk:
        experience = expvar or agevar or "age"
    sample = SampleOptions(
        stub=stub,
        yearn=yearn,
        firstyr=firstyr,
        cohortn=cohortn,
        cohortvar=cohortvar,
        firstcohort=firstcohort,
        experience=experience,
        condition=where,
    )
    reading = grouped(ReadOptions, options)
    moments = read_sample(data, sample, reading, options["accept"])
    result = GmmcovearnResult(run(moments, choice, stvalue))
    if newdataname is not None:
        write_table(result.moments_table(), newdataname)
    announce(result.result.warnings)
    return result
