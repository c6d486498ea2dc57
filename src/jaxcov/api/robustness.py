"""`robustness`: the same question under other models, moments, weights and samples."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from jaxcov.api.estimators import estimate
from jaxcov.api.fit import ModelLike
from jaxcov.api.panel import Panel, people_of
from jaxcov.api.study_options import labelled_models, moment_options, several
from jaxcov.boundary import public
from jaxcov.distance.sandwich import ERROR_KINDS
from jaxcov.distance.weights import WEIGHTS
from jaxcov.errors import JaxcovError, Notice, announce, listing, require_choice
from jaxcov.files import PathLike
from jaxcov.inference.delta import function_table
from jaxcov.inference.findings import Findings
from jaxcov.inference.quantities import of_earnings
from jaxcov.inference.uncertainty import parameter_table
from jaxcov.keywords import grouped, takes
from jaxcov.methods import FitOptions, MinimumDistance, Request
from jaxcov.models.model import Model
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.empirical import compute_moments
from jaxcov.people.groups import group_words
from jaxcov.people.histories import People
from jaxcov.report.display import Section, as_html
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.batch import Execution, Job, run_batch
from jaxcov.tables.writing import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The table's columns: those that name a fit, those of a parameter, and those of text.
_CHOICES = ["sample", "moments", "weights", "model"]
_NUMBERS = ["estimate", "std_error", "lower", "upper"]
_WORDS = ["note", "warnings", "failure"]
# One member of a stem, such as lambda[1985]. There are too many of these to print.
_MEMBER = r"[\w.]+\[[^,]*\]"
# About the working memory of one fit, for each person.
_BYTES_PER_PERSON = 100.0


class _Specification(NamedTuple):
    """One combination of choices, in the order of `_CHOICES`."""

    people: People
    moment_options: Mapping[str, Any]
    weights: str
    model: Model

    def moments(self) -> CovarianceSet:
        taken = dict(self.moment_options)
        unit = taken.pop("means_of")
        moments = compute_moments(self.people, **taken)
        return moments.time_aggregated(unit) if unit else moments


@dataclass(frozen=True, eq=False)
class _SpecificationGrid:
    """All the fits to make, and what they share."""

    cases: list[_Specification]
    functions: tuple[str, ...]
    options: FitOptions

    def table(self, number: int) -> pd.DataFrame:
        """Fit one case, and return its rows of `Robustness.tidy`."""
        case = self.cases[number]
        try:
            moments = case.moments()
            method = MinimumDistance(weights=case.weights)
            findings = estimate(case.model, moments, method, Request(options=self.options))
        except JaxcovError as error:
            return pd.DataFrame({"parameter": [""], "failure": str(error)})

        tables = [parameter_table(findings)]
        for text in self.functions:
            tables.append(_function_rows(findings, text, moments.scheme.differences))
        table = pd.concat(tables).reset_index()
        codes = [notice.code for notice in findings.notices if notice.warning]
        convergence = findings.convergence
        return table.assign(
            objective=findings.objective,
            criterion=findings.details["criterion"] or np.nan,
            warnings=", ".join(dict.fromkeys(codes)),
            failure="" if convergence.converged else f"No convergence: {convergence.message}",
        )


def _function_rows(findings: Findings, text: str, of_changes: bool) -> pd.DataFrame:
    """Estimate one function of the parameters, or say in a note why this fit has none."""
    try:
        table = function_table(findings, text, 0.95)
        # A part of the variance of changes is another thing than that part in levels.
        if of_changes and _names_a_part(findings, text):
            return table.rename(lambda name: f"{name}, in changes")
        return table
    except JaxcovError as error:  # this model may lack a parameter that others have
        return pd.DataFrame({"note": str(error)}, pd.Index([text], name="parameter"))


def _names_a_part(findings: Findings, text: str) -> bool:
    """Whether an expression uses a part of the variance decomposition."""
    words = re.findall(r"[\w.]+", text)
    return any(of_earnings(findings, word) is not None for word in words)


def _run(
    grid: _SpecificationGrid, numbers: Int[AnyArray, " chunk"], count: Int[AnyArray, ""]
) -> dict[str, Shaped[AnyArray, " count"]]:
    """Fit the first `count` of these cases. This is the task of the batch."""
    tables = np.empty(int(count), object)
    for i in range(len(tables)):
        tables[i] = grid.table(int(numbers[i]))
    return {"table": tables}


def _stacked(labels: Iterable[tuple[str, ...]], tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Join the fits' tables into one, with each fit's labels in the first columns."""
    table = pd.concat(dict(zip(labels, tables, strict=True)), names=_CHOICES)
    table = table.reindex(columns=["parameter", *_NUMBERS, "objective", "criterion", *_WORDS])
    table = table.reset_index(_CHOICES).reset_index(drop=True)
    for name in _WORDS:
        table[name] = table[name].fillna("").astype(str)
    return table


def _cell(value: float, std_error: float) -> str:
    """Print an estimate, with its standard error if it has one."""
    if std_error >= 0:
        return f"{value:.4g} ({std_error:.2g})"
    return f"{value:.4g}"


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

    def plot(self, params: str | Iterable[str] | None = None) -> Figure:
        """A figure of each fit's estimate and 95% interval, with a panel for each of `params`.

        The default is the four parameters that most fits share.
        """
        from jaxcov.report.figures.robustness import plot_robustness

        return plot_robustness(self._table.assign(case=self._cases()), params)

    def save(self, path: PathLike) -> None:
        """Write `tidy()` to `path`, as .csv, .tsv, .parquet or .dta."""
        write_table(self._table, path)

    def __repr__(self) -> str:
        return str(self._section())

    def _repr_html_(self) -> str:
        return as_html([self._section()])

    def _section(self) -> Section:
        table = self._table.assign(case=self._cases())
        is_member = table["parameter"].str.fullmatch(_MEMBER)
        shown = table[table["estimate"].notna() & ~is_member]
        numbers = shown[["estimate", "std_error"]].to_numpy()
        cells = shown.assign(cell=[_cell(value, std_error) for value, std_error in numbers])
        wide = cells.pivot(index="case", columns="parameter", values="cell")
        wide = wide.reindex(index=table["case"].unique(), columns=shown["parameter"].unique())
        failed = table[table["failure"] != ""].drop_duplicates("case")
        failures = [f"Failed, {row.case}: {row.failure}" for row in failed.itertuples()]
        return Section((), wide.rename_axis(index=None, columns=None).fillna(""), failures)

    def _cases(self) -> pd.Series:
        """Label each row by the choices that differ between fits."""
        varying = [name for name in _CHOICES if self._table[name].nunique() > 1]
        if not varying:
            varying = ["model"]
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
    client: object = None,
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
    if not moments:
        moments = {"default": {}}
    people = {group_words(label): people_of(panel) for label, panel in panels.items()}
    taken = {str(label): moment_options(own) for label, own in moments.items()}
    weightings = several("weighting", weights, WEIGHTS)
    fitted = labelled_models(models)
    labels = product(people, taken, weightings, fitted)
    combinations = product(people.values(), taken.values(), weightings, fitted.values())
    cases = [_Specification(*choices) for choices in combinations]
    texts = (functions,) if isinstance(functions, str) else tuple(functions)
    most_people = max(each.outline.n_people for each in people.values())
    job = Job(
        title="Robustness",
        task=_run,
        data=_SpecificationGrid(cases, texts, shared),
        chunk_size=1,
        shared_bytes=0,
        bytes_each=_BYTES_PER_PERSON * most_people,
        fingerprint=str,
        on_host=True,
    )
    rows = run_batch(job, len(cases), Execution(client=client, progress=progress))
    found = Robustness(_stacked(labels, rows["table"]))
    failures = found.failures
    if len(failures):
        reasons = listing(failures["failure"].unique(), 2)
        message = f"{len(failures)} of {len(cases)} fits failed: {reasons}"
        announce([Notice("fits_failed", message)])
    return found
