"""`robustness`: the same question under other models, moments, weights and samples."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.api.estimators import estimate
from jaxcov.api.fit import ModelLike
from jaxcov.api.montecarlo import labelled_models, moment_options, several
from jaxcov.api.panel import Panel, people_of
from jaxcov.boundary import public
from jaxcov.distance.sandwich import ERROR_KINDS
from jaxcov.distance.weights import WEIGHTS
from jaxcov.errors import JaxcovError, Notice, announce, listing, require_choice
from jaxcov.files import PathLike
from jaxcov.inference.delta import function_table
from jaxcov.inference.findings import Findings
from jaxcov.inference.parts import part_named
from jaxcov.inference.uncertainty import parameter_table
from jaxcov.keywords import grouped, takes
from jaxcov.methods import FitOptions, MinimumDistance, Request
from jaxcov.models.model import Model
from jaxcov.moments.empirical import compute_moments
from jaxcov.people.groups import group_words
from jaxcov.people.histories import People
from jaxcov.runtime.batch import Execution, Job, run_batch
from jaxcov.tables.writing import write_table

_CHOICES = ["sample", "moments", "weights", "model"]
_NUMBERS = ["estimate", "std_error", "lower", "upper"]


@dataclass(frozen=True, eq=False)
class _Grid:
    cases: list[tuple[People, Mapping[str, Any], str, Model]]
    functions: tuple[str, ...]
    options: FitOptions

    def table(self, number: int) -> pd.DataFrame:
        people, (options, weights, model) = self.cases[number][0], self.cases[number][1:]
        taken = {name: value for name, value in options.items() if name != "means_of"}
        try:
            moments = compute_moments(people, **taken)
            moments = moments.time_aggregated(unit) if (unit := options["means_of"]) else moments
            method = MinimumDistance(weights=weights)
            findings = estimate(model, moments, method, Request(options=self.options))
        except JaxcovError as error:
            return pd.DataFrame({"parameter": [""], "failure": str(error)})
        tables = [parameter_table(findings)]
        for text in self.functions:
            try:
                table = function_table(findings, text, 0.95)
                # A part of the variance of changes is another thing than that part in levels.
                apart = moments.scheme.differences and _names_a_part(findings, text)
                tables.append(table.rename(lambda name: f"{name}, in changes") if apart else table)
            except JaxcovError as error:  # this model may lack a parameter that others have
                tables.append(
                    pd.DataFrame({"note": str(error)}, pd.Index([text], name="parameter"))
                )
        convergence = findings.convergence
        return (
            pd.concat(tables)
            .reset_index()
            .assign(
                objective=findings.objective,
                criterion=findings.details["criterion"] or np.nan,
                warnings=", ".join(dict.fromkeys(n.code for n in findings.notices if n.warning)),
                failure="" if convergence.converged else f"No convergence: {convergence.message}",
            )
        )


def _names_a_part(findings: Findings, text: str) -> bool:
    return any(part_named(findings, word) is not None for word in re.findall(r"[\w.]+", text))


def _run(grid: _Grid, numbers: Any, count: Any) -> dict[str, Any]:
    tables = np.empty(int(count), object)
    for i in range(len(tables)):
        tables[i] = grid.table(int(numbers[i]))
    return {"table": tables}


@public
@dataclass(frozen=True, eq=False, repr=False)
class Robustness:
    """Estimates under every combination of choices. From `robustness`."""

    _table: pd.DataFrame

    def tidy(self) -> pd.DataFrame:
        """A row for each fit and parameter. A refused fit has one row, with its `failure`.

        `sample`, `moments`, `weights` and `model` name the fit. Beside `estimate`, `std_error` and
        the 95% interval are the fit's `objective`, `criterion` and `warnings`.
        """
        return self._table.copy()

    @property
    def failures(self) -> pd.DataFrame:
        """The fits that were refused or did not converge, and why."""
        failed = self._table.loc[self._table["failure"] != "", [*_CHOICES, "failure"]]
        return failed.drop_duplicates().reset_index(drop=True)

    def plot(self, params: Any = None) -> Any:
        """A figure of each fit's estimate and 95% interval, with a panel for each of `params`.

        The default is the four parameters that most fits share.
        """
        from jaxcov.report.figures.robustness import plot_robustness

        return plot_robustness(self._table.assign(case=self._cases()), params)

    def save(self, path: PathLike) -> None:
        """Write `tidy()` to `path`, as .csv, .tsv, .parquet or .dta."""
        write_table(self._table, path)

    def __repr__(self) -> str:
        table = self._table.assign(case=self._cases())
        shown = table[
            table["estimate"].notna() & ~table["parameter"].str.fullmatch(r"[\w.]+\[[^,]*\]")
        ]
        cells = shown.assign(
            cell=[
                f"{e:.4g}" + f" ({s:.2g})" * bool(s >= 0) for e, s in shown[_NUMBERS[:2]].to_numpy()
            ]
        )
        wide = cells.pivot(index="case", columns="parameter", values="cell")
        wide = wide.reindex(index=table["case"].unique(), columns=shown["parameter"].unique())
        failed = table[table["failure"] != ""].drop_duplicates("case")
        lines = (f"Failed, {row.case}: {row.failure}" for row in failed.itertuples())
        return "\n".join([wide.rename_axis(index=None, columns=None).to_string(na_rep=""), *lines])

    def _cases(self) -> pd.Series:
        varying = [name for name in _CHOICES if self._table[name].nunique() > 1] or ["model"]
        return self._table[varying].agg(", ".join, axis=1)


@public
@takes(FitOptions)
def robustness(
    samples: Panel | Mapping[Any, Panel],
    models: ModelLike | Iterable[ModelLike] | Mapping[str, ModelLike],
    *,
    moments: Mapping[str, Mapping[str, Any]] | None = None,
    weights: str | Iterable[str] = "identity",
    functions: str | Iterable[str] = (),
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Robustness:
    """Fit every model to every sample, under every choice of moments and of weights.

    Args:
        samples: A panel, or panels by label, such as those of `Panel.split` and `Panel.where`.
        models: One model, several, or a mapping from labels.
        moments: Options of `Panel.moments` by label: `{"levels": {}, "changes": {"differences":
            True}}`. They may include `"means_of"`.
        weights: One or several of those of `fit`.
        functions: Further rows, as for `Result.delta_method`, such as `"permanent_share"`. For
            moments of changes, a part of the variance has a row of its own, ending "in changes".
        client, progress: As in `Result.bootstrap`.

    Returns:
        The grid of fits, with `tidy`, `failures`, `plot` and `save`. One that fails stops no other.

    Example:
        >>> panel = jaxcov.read_panel("example:wagepan")
        >>> grid = jaxcov.robustness(panel, "sty", weights=["identity", "diagonal"])
        >>> grid.tidy().query("parameter == 'rho'")[["weights", "estimate"]].round(2)
            weights  estimate
        1  identity      0.62
        5  diagonal      0.73
    """
    shared = grouped(FitOptions, options)
    require_choice("kind of standard error", shared.se, ERROR_KINDS)
    panels = samples if isinstance(samples, Mapping) else {"all": samples}
    if not panels or not all(isinstance(each, Panel) for each in panels.values()):
        raise JaxcovError("robustness takes a Panel, or a mapping from labels to panels.")
    choices: list[dict[str, Any]] = [
        {group_words(label): people_of(panel) for label, panel in panels.items()},
        {str(label): moment_options(own) for label, own in (moments or {"default": {}}).items()},
        {name: name for name in several("weighting", weights, WEIGHTS)},
        labelled_models(models),
    ]
    texts = (functions,) if isinstance(functions, str) else tuple(functions)
    grid = _Grid(list(product(*(each.values() for each in choices))), texts, shared)
    job = Job(
        title="Robustness",
        task=_run,
        data=grid,
        chunk_size=1,
        shared_bytes=0,
        bytes_each=max(100.0 * people.outline.n_people for people in choices[0].values()),
        fingerprint=str,
        on_host=True,
    )
    tables = run_batch(job, len(grid.cases), Execution(client=client, progress=progress))["table"]
    whole = pd.concat(dict(zip(product(*choices), tables, strict=True)), names=_CHOICES)
    words = ["note", "warnings", "failure"]
    whole = whole.reindex(columns=["parameter", *_NUMBERS, "objective", "criterion", *words])
    whole = whole.reset_index(_CHOICES).reset_index(drop=True)
    found = Robustness(whole.assign(**{name: whole[name].fillna("").astype(str) for name in words}))
    if len(failures := found.failures):
        reasons = listing(failures["failure"].unique(), 2)
        message = f"{len(failures)} of {len(grid.cases)} fits failed: {reasons}"
        announce([Notice("fits_failed", message)])
    return found
