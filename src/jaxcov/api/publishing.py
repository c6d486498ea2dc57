"""The methods that take a result to a paper or to a macro model. Each loads its code on use."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from jaxcov.api.result_nonlinear import process_of
from jaxcov.doubts import Accept, accepted_codes
from jaxcov.errors import announce
from jaxcov.files import PathLike
from jaxcov.inference.findings import Findings
from jaxcov.report.fit import Fit
from jaxcov.report.tables.plugin import MaketablesPlugin

if TYPE_CHECKING:
    from jaxcov.api.plots import Plots
    from jaxcov.report.macro.chain import MarkovChain


class Publishing(MaketablesPlugin):
    """The part of `Result` that makes figures, reports and Markov chains."""

    _fit: Fit

    @property
    def _findings(self) -> Findings:  # type: ignore[override]
        return self._fit.findings

    @property
    def plot(self) -> Plots:
        """The figures, such as `result.plot.decomposition()`. Each is a matplotlib figure."""
        from jaxcov.api.plots import Plots

        return Plots(self._fit)

    def report(
        self,
        folder: PathLike,
        *,
        inputs: PathLike | Iterable[PathLike] = (),
        command: str | None = None,
    ) -> None:
        """Write result.json, params.csv, moments.csv, table.tex, figures and report.html.

        Args:
            folder: It is made if need be. What an earlier fit wrote there is replaced.
            inputs: The files that the fit read. Their hashes are recorded.
            command: How to run it again, such as "python fit.py".
        """
        from jaxcov.api.folder import open_folder

        files = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
        open_folder(folder, files, command).write(self._fit)

    def markov_chain(
        self,
        states: int | Mapping[str, int] | None = None,
        *,
        method: str = "rouwenhorst",
        ages: int | None = None,
        stationary: bool = False,
        width: float = 3.0,
        period: int | str | None = None,
        cohort: int | str | None = None,
        step: int = 1,
        observed: str = "mean",
        mean_one: bool = False,
        accept: Accept = (),
    ) -> MarkovChain:
        """The estimated process as a finite Markov chain, with a grid for each age.

        It is the product of one chain for each part of the model, as in equation (40).

        Args:
            states: For each autoregression and random walk; fixed types and transitory shocks get
                3. Or by part, as in `{"persistent": 11, "alpha": 5}`. One state leaves a type out.
                The default is 7, but 25 for a non-linear process, whose transitory shock gets 5.
            method: "rouwenhorst" is equation (38), of Rouwenhorst (1995), and "tauchen" is
                equation (39), of Tauchen (1986). Both have normal shocks. "entropy" is equation
                (42), of Farmer and Toda (2017). It keeps the skewness and kurtosis of a fitted
                mixture or t, needs some 15 to 60 states, and gives 7 to other such parts.
            ages: How many of its periods, from entry. The default is as many as the data reached.
            stationary: One grid and one matrix, at the long-run variance.
            width: The reach of Tauchen's grid, in standard deviations. With "entropy" it is the
                first that is tried, unless fat tails need more.
            period, cohort: Whose loadings and variances to use. The default is their average.
            step: How many of the fit's periods make one of the chain's, such as 2 or 5 years.
            observed: With `step`, a period's log earnings are the "mean" of its years' logs, or
                the "last" of them, as in equation (41). The printed chain gives its largest error.
            mean_one: Shift the grid at each age so that the mean of `exp(grid)` is 1. Otherwise
                the mean of `grid` is 0, and that of the levels grows with the variance.
            accept: "fixed_types" keeps types that never change in a stationary chain, which then
                has several stationary distributions. "parts_left_out" goes on without jumps and
                other parts that can only be simulated.

        Returns:
            A `MarkovChain`, with `grid`, `transition`, `initial`, `parts`, `check`, `simulate`
            and `save`.

        Example:
            >>> result = jaxcov.fit("sty", jaxcov.read_panel("example:wagepan"))
            >>> chain = result.markov_chain(5, step=2, mean_one=True)
            >>> chain.grid.shape, chain.transition.shape
            ((4, 45), (3, 45, 45))
        """
        from jaxcov.report.macro.chain import notices_of
        from jaxcov.report.macro.export import ChainOptions, make_chain
        from jaxcov.report.macro.steady import hold_still

        options = ChainOptions(
            states={} if states is None else states,
            method=method,
            width=width,
            ages=ages,
            stationary=stationary,
            step=step,
            observed=observed,
            mean_one=mean_one,
            accepted=accepted_codes(accept),
        )
        if self._fit.is_nonlinear:
            from jaxcov.report.macro.nonlinear import nonlinear_chain

            chain = nonlinear_chain(process_of(self._fit, "A chain"), options, period, cohort)
        else:
            chain = make_chain(hold_still(self._findings, period, cohort), options)
        announce(notices_of(chain))
        return chain
