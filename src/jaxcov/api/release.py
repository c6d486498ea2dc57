"""`release`: one folder for a data centre's output checker."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcov.api.earlier import WRITTEN, replace_folder
from jaxcov.api.fit import ModelLike, fit
from jaxcov.api.moments import Moments, set_of
from jaxcov.api.panel import Panel, source_behind
from jaxcov.boundary import public
from jaxcov.doubts import Accept
from jaxcov.errors import JaxcovError, Notice, announce, listing, option, require_count
from jaxcov.facts.description import description_of
from jaxcov.facts.request import Columns, Question, as_list, with_columns_for
from jaxcov.files import PathLike, as_bytes, as_path, protect_inputs, writing
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.protection import notices_for_release, protect
from jaxcov.moments.release_rules import ReleaseRules, behind_moments
from jaxcov.moments.storage import moments_from_text, moments_to_text
from jaxcov.moments.suppression import releasable
from jaxcov.people.histories import People
from jaxcov.people.marking import Mark
from jaxcov.report.release import explanation, overview, rounded
from jaxcov.report.tables.plain import csv_text

_README = "README.txt"
_FILES = (
    _README,
    "facts.csv",
    "densities.csv",
    "moments.csv",
    "moments.txt",
    "estimates.csv",
    "estimates.txt",
)
_NO_FACTS = ["none"]
_FEWEST_PEOPLE = 3
_USUAL_EMPLOYERS = 3
_MOST_COUNTED = 1000  # employers in a rule


@dataclass
class _Contents:
    """What the folder will hold. Nothing is written until all of it is made."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)


@public
def release(
    panel: Panel,
    folder: PathLike,
    *,
    suppress_below: int = 20,
    facts: str | Iterable[str] | None = None,
    lags: int | Iterable[int] | None = None,
    by: str | Iterable[str] | None = None,
    ranks: int | Iterable[float] | None = None,
    zeros: str | None = None,
    window: int | None = None,
    densities: bool = False,
    moments_by: str | None = None,
    model: ModelLike | None = None,
    employer: str | None = None,
    min_employers: int | None = None,
    dominance: Sequence[float] | None = None,
    accept: Accept = (),
    inputs: Iterable[PathLike] = (),
) -> pd.DataFrame:
    """Write a folder for an output checker, with the count behind every number.

    Args:
        panel: The microdata.
        folder: It must be new, empty, or from an earlier call, whose files are replaced.
        suppress_below: No number rests on fewer people, and nor does any part of one.
        facts, lags, by, ranks, zeros, window: As in `Panel.describe`. The facts may be "none".
        densities: Add the density of changes over each lag.
        moments_by: Add the covariances, with their variance, by "time", "experience" or "entry".
        model: Add its fit to those covariances, which are by time unless `moments_by` is given.
        employer: A column of employers, whom the next two rules count.
        min_employers: The fewest behind any number. The default is 3.
        dominance: Such as `(2, 0.85)`: the largest 2 employers, or with no `employer` the largest
            2 people, may have at most 85% of the earnings behind a number.
        accept: As in `fit`.
        inputs: Files that must not be replaced.

    Returns:
        A row for each `file` of numbers: its `rows`, its `smallest_count` and its fewest
        `employers`. A model's row says whether it `converged`.
    """
    if not isinstance(panel, Panel):
        raise JaxcovError(f"A release is made from a Panel, not {type(panel).__name__}.")
    rules = _rules(suppress_below, employer, min_employers, dominance)
    question = Question(lags, by, window, facts, ranks, zeros).repeatable()
    if model is not None and moments_by is None:
        moments_by = "time"
    has_facts = as_list(question.facts) != _NO_FACTS
    if not has_facts and (
        question != Question(facts=question.facts) or densities or not moments_by
    ):
        raise JaxcovError(
            f"With no facts, give {option('model')} or {option('moments_by')}, and none of the "
            "options of facts."
        )
    source = source_behind(panel)
    if moments_by is not None and rules.weighs_contributions:
        _require_checkable(source.people, moments_by)
    root = as_path(folder)
    _require_own_folder(root, list(inputs))

    columns = with_columns_for(source, question, [rules.employer] if rules.employer else [])
    contents = _Contents()
    if has_facts:
        shown = _add_facts(contents, question, columns, rules, densities)
    else:
        shown = protect(columns.people, rules.least)
        contents.notices += notices_for_release(source.people.outline, shown.outline, rules.least)
    converged = None
    if moments_by is not None:
        moments = releasable(set_of(panel.moments(by=moments_by)), rules.least, with_omega=True)
        _add_moments(contents, moments, shown, rules)
    if model is not None:
        converged = _add_fit(contents, model, accept)

    summary = overview(contents.tables)
    if not summary["rows"].any():
        reasons = " ".join(notice.message for notice in contents.notices)
        raise JaxcovError(f"Nothing passes the rules. {reasons} Use coarser groups.")
    texts = {name: csv_text(table) for name, table in contents.tables.items()} | contents.texts
    texts[_README] = explanation(sorted(texts), summary, shown.outline, rules, contents.notices)
    replace_folder(root, {name: as_bytes(text) for name, text in texts.items()}, _FILES)
    announce(contents.notices)
    if converged is not None:
        summary["converged"] = pd.array([None] * (len(summary) - 1) + [converged], "boolean")
    return summary


def _rules(
    least: int, employer: str | None, min_employers: int | None, dominance: Sequence[float] | None
) -> ReleaseRules:
    require_count(option("suppress_below"), least, _FEWEST_PEOPLE)
    largest = None if dominance is None else _dominance(dominance)
    if employer is None:
        if min_employers is not None:
            raise JaxcovError(
                f"{option('min_employers')} needs their column: {option('employer')}."
            )
        return ReleaseRules(least, dominance=largest)
    fewest = _USUAL_EMPLOYERS if min_employers is None else min_employers
    require_count(option("min_employers"), fewest, 1)
    if fewest > _MOST_COUNTED:
        raise JaxcovError(f"{option('min_employers')} can be at most {_MOST_COUNTED:,}.")
    return ReleaseRules(least, Mark(str(employer), "identity"), fewest, largest)


def _dominance(given: Sequence[float]) -> tuple[int, float]:
    both = list(given) if isinstance(given, Iterable) else []
    if len(both) == 2 and all(isinstance(each, Real) for each in both):
        number, share = both
        if number in range(1, _MOST_COUNTED + 1) and 0 < share < 1:
            return int(number), float(share)
    raise JaxcovError(
        f"Give a number of the largest, up to {_MOST_COUNTED:,}, and the share that they may have, "
        f"below 1, as in {option('dominance', (2, 0.85))}."
    )


def _require_checkable(people: People, moments_by: str) -> None:
    variables = people.outline.variables
    if moments_by != "time" or len(variables) > 1 or variables.level_waves is not None:
        raise JaxcovError(
            "Covariances are checked for employers and dominance only for the levels of one "
            f"variable, with {option('moments_by', 'time')}."
        )


def _require_own_folder(root: Path, inputs: list[PathLike]) -> None:
    """All that is in the folder may be sent out, so it must hold nothing that was not checked."""
    for name in _FILES:
        protect_inputs(root / name, inputs)
    with writing(root):
        present = sorted(path.name for path in root.iterdir()) if root.exists() else []
    if others := [name for name in present if name not in (*_FILES, WRITTEN)]:
        raise JaxcovError(
            f"{root} holds {listing(others, 4)}, which would go out unchecked. Use a new folder."
        )


def _add_facts(
    contents: _Contents, question: Question, columns: Columns, rules: ReleaseRules, densities: bool
) -> People:
    """Returns the people who are left after the trim."""
    found = description_of(question, columns, rules)
    contents.tables["facts.csv"] = rounded(found.table(with_checks=True))
    contents.notices += found.notices
    if densities:
        by_lag = {lag: found.densities("change", lag, with_checks=True) for lag in found.lags}
        bins = pd.concat(by_lag, names=["lag", None]).reset_index(level=0, allow_duplicates=True)
        contents.tables["densities.csv"] = rounded(bins.drop(columns="normal"))
    return found.people


def _add_moments(
    contents: _Contents, moments: CovarianceSet, shown: People, rules: ReleaseRules
) -> None:
    checks = {}
    if rules.weighs_contributions:
        employers, fails = behind_moments(shown, moments, rules)
        if fails.all():
            raise JaxcovError("Every covariance fails the rule on employers or on dominance.")
        if fails.any():
            message = "Some covariances are withheld, since they fail on employers or dominance."
            contents.notices.append(Notice("withheld", message, warning=False))
            moments = moments.keep(~fails, "for employers or dominance")
        if rules.employer is not None:
            checks["employers"] = employers[~fails].astype(np.int64)
    contents.texts["moments.txt"] = moments_to_text(moments, with_omega=True)
    pools_by_moment = pd.Series(moments.pools.people).groupby(moments.pools.moment)
    smallest = pools_by_moment.min().to_numpy()
    contents.tables["moments.csv"] = moments.to_frame().assign(smallest_count=smallest, **checks)


def _add_fit(contents: _Contents, model: ModelLike, accept: Accept) -> bool:
    """Fit the file's own text, so that the estimates can tell nothing that it does not."""
    moments = Moments(moments_from_text(contents.texts["moments.txt"], "moments.txt"))
    result = fit(model, moments, accept=accept)
    behind = contents.tables["moments.csv"]
    lowest = behind[behind.columns.intersection(["smallest_count", "employers"])].min()
    contents.tables["estimates.csv"] = (
        result.tidy().reset_index().assign(n=moments.n_people, **lowest)
    )
    contents.texts["estimates.txt"] = f"{result.summary()}\n"
    return result.converged
