"""`Facts`: what a panel shows before any model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcov.api.earlier import replace_folder
from jaxcov.boundary import public
from jaxcov.errors import JaxcovError, Notice, announce, notice_records, option
from jaxcov.facts.description import Description, description_of
from jaxcov.facts.request import HEADINGS, Question, as_list, with_columns_for
from jaxcov.files import PathLike, as_bytes, as_path, protect_inputs
from jaxcov.inference.findings import HypothesisTest
from jaxcov.moments.release_rules import ReleaseRules
from jaxcov.people.groups import for_each, group_words, in_group
from jaxcov.people.origin import Source
from jaxcov.report.display import Section, as_html, as_text
from jaxcov.report.record import plain
from jaxcov.report.summary import number
from jaxcov.report.tables.plain import csv_text
from jaxcov.runtime.batch import Execution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# All that a report may hold, so that what an earlier one wrote can be removed.
_FILES = {
    "facts": ("csv", "pdf", "png"),
    "retention": ("csv",),
    "transitions": ("csv",),
    "densities": ("csv",),
    "density": ("pdf", "png"),
    "persistence": ("csv", "pdf", "png"),
}


@public
@dataclass(frozen=True, eq=False, repr=False)
class Facts:
    """What a panel shows before any model. From `Panel.describe`.

    Its tables have a `value`, its `std_error`, and `n` people or clusters. All but that
    of `persistence` have a 95% interval from `lower` to `upper`.
    """

    _parts: Mapping[str, Description]  # by the values of `_split`, or with none, under ""
    _split: str | None = None
    _failures: tuple[Notice, ...] = ()  # of the groups of the split that have no facts

    def tidy(self) -> pd.DataFrame:
        """A row for each `fact` in each group."""
        return self._stacked(Description.table)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """What needs attention in these facts. Each has a `code` and a `message`."""
        return tuple(notice for notice in self._notices if notice.warning)

    def retention(self) -> pd.DataFrame:
        """For each wave, the share of its people who are seen in the next."""
        return self._stacked(Description.retention)

    def attrition_test(self) -> HypothesisTest:
        """Test that people in their last wave rank as those who stay do, in the first variable."""
        if self._split is not None:
            raise JaxcovError("Each group of a split has its own test. See to_dict().")
        return self._first.attrition_test()

    def transitions(self, lag: int | None = None) -> pd.DataFrame:
        """The probability of each quintile, `lag` periods after each `origin`.

        People who are tied across a boundary are shared between its two sides. The default
        is the first of the lags that were described.
        """
        return self._stacked(lambda part: part.transitions(part.lags[0] if lag is None else lag))

    def densities(self, lag: int | None = None, *, of: str = "change") -> pd.DataFrame:
        """The density `at` the middle of each bin, beside a `normal` with its mean and variance.

        It is `of` the "change" or the "arc" change over `lag` periods, as in `transitions`, or of
        the "level" or "permanent" earnings. All groups have the same bins.
        """
        return self._stacked(lambda part: part.densities(of, lag))

    def persistence(self) -> pd.DataFrame:
        """The slope of each `quantile` of y in the previous wave's, at each `past_rank`.

        The regression is on a cubic, as in Arellano, Blundell and Bonhomme (2017).
        """
        return self._stacked(Description.persistence)

    def bootstrap(
        self,
        replicates: int = 200,
        *,
        seed: int = 0,
        client: Any = None,
        progress: bool | None = None,
    ) -> Facts:
        """The same `Facts`, with the standard errors in `tidy` from people drawn anew.

        `replicates`, `seed`, `client` and `progress` are as in `Result.bootstrap`.
        """
        how = Execution(client=client, progress=progress)
        drawn = {key: part.bootstrap(replicates, seed, how) for key, part in self._parts.items()}
        return replace(self, _parts=drawn)

    def plot(self, facts: str | Iterable[str] | None = None, *, ax: Axes | None = None) -> Figure:
        """A figure of the facts over the first grouping, with 95% bands and a line for the rest.

        Args:
            facts: One name or several. A stem such as "kurt_change" has all lags.
            ax: Axes to draw on, in place of a new figure.
        """
        from jaxcov.report.figures.facts import plot_facts

        return plot_facts(self.tidy(), self._groupings, facts, ax)

    def plot_density(self, lag: int | None = None, *, ax: Axes | None = None) -> Figure:
        """A figure of the log density of changes beside a normal's, for up to six groups.

        `lag` is as in `transitions`, and `ax` as in `plot`.
        """
        from jaxcov.report.figures.facts import plot_density

        return plot_density(self.densities(lag), self._groupings, self._change_words(lag), ax)

    def plot_persistence(self, *, ax: Axes | None = None) -> Figure:
        """A figure of `persistence` for a low, a middling and a high shock, for up to six groups.

        `ax` is as in `plot`.
        """
        from jaxcov.report.figures.facts import plot_persistence

        return plot_persistence(self.persistence(), self._groupings, ax)

    def to_dict(self) -> dict[str, Any]:
        """What the command prints as JSON: values by fact, then by any variable and any group.

        A group's key joins its labels with commas. A split has all this for each of its `groups`.
        """
        if self._split is None:
            return _record(self._first)
        groups = {str(label): _record(part) for label, part in self._parts.items()}
        return {"split": self._split, "groups": groups, "warnings": notice_records(self._failures)}

    def report(self, folder: PathLike, *, inputs: Iterable[PathLike] = ()) -> None:
        """Write tables as CSV, and figures as PDF and PNG, into `folder`.

        They replace all that an earlier call wrote there. A file of the same name that is yours,
        or among the `inputs`, is refused. If facts were named, it has only those and a density.
        """
        from jaxcov.report.figures import facts as figures
        from jaxcov.report.figures.canvas import off_screen, rendered

        tables = {"facts": self.tidy()}
        drawings: dict[str, Callable[[], Figure]] = {"facts": self.plot}
        groupings = self._groupings
        with suppress(JaxcovError):  # too few people
            tables["densities"] = bins = self.densities()
            words = self._change_words(None)
            drawings["density"] = lambda: figures.plot_density(bins, groupings, words, None)
        if not self._first.request.named:
            tables |= {"retention": self.retention(), "transitions": self.transitions()}
            with suppress(JaxcovError):
                tables["persistence"] = slopes = self.persistence()
                drawings["persistence"] = lambda: figures.plot_persistence(slopes, groupings, None)
        files = {f"{name}.csv": as_bytes(csv_text(table)) for name, table in tables.items()}
        for name, draw in drawings.items():
            with suppress(JaxcovError), off_screen():  # pooled facts have no figure
                files[f"{name}.pdf"], files[f"{name}.png"] = rendered(draw())
        root = as_path(folder)
        sources = list(inputs)
        for name in files:
            protect_inputs(root / name, sources)
        names = [f"{stem}.{kind}" for stem, kinds in _FILES.items() for kind in kinds]
        replace_folder(root, files, names)

    @property
    def _first(self) -> Description:
        return next(iter(self._parts.values()))

    @property
    def _groupings(self) -> list[str]:
        """The columns that tell the groups of a table apart."""
        names = [] if self._first.by is None else self._first.by.names
        return names if self._split is None else [*names, self._split]

    @property
    def _notices(self) -> list[Notice]:
        if self._split is None:
            return list(self._first.notices)
        own = [
            replace(notice, message=in_group(label, notice.message))
            for label, part in self._parts.items()
            for notice in part.notices
        ]
        return [*self._failures, *own]

    def _change_words(self, lag: int | None) -> str:
        """Name the change over `lag` periods, by default the first of the lags."""
        periods = self._first.lags[0] if lag is None else lag
        return f"{periods}-{self._first.people.outline.calendar.unit} change"

    def _stacked(self, table_of: Callable[[Description], pd.DataFrame]) -> pd.DataFrame:
        """Put the tables of a split's groups one below another, with the group first."""
        if self._split is None:
            return table_of(self._first).reset_index(drop=True)
        tables = {str(label): table_of(part) for label, part in self._parts.items()}
        stacked = pd.concat(tables, names=[self._split, None])
        return stacked.reset_index(level=0).reset_index(drop=True)

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    def _sections(self) -> list[Section]:
        if self._split is None:
            return [_section(self._first)]
        sections = []
        for label, part in self._parts.items():
            sections += [Section([group_words(label)]), _section(part)]
        return sections


def describe_source(
    source: Source, question: Question, suppress_below: int | None, split: str | None
) -> Facts:
    """What `Panel.describe` does."""
    question = question.repeatable()
    rules = None if suppress_below is None else ReleaseRules(suppress_below)

    def described(own: Source) -> Description:
        found = description_of(question, with_columns_for(own, question), rules)
        _ = found.notices  # takes the main facts now, so that a refusal comes from this call
        return found

    if split is None:
        facts = Facts({"": described(source)})
    else:
        _require_fit_split(split, question, rules)
        groups, unread = source.split(split)
        parts, undescribed = for_each(groups, described)
        facts = Facts(parts, split, (*unread, *undescribed))
    announce(facts.warnings)
    return facts


def _require_fit_split(split: str, question: Question, rules: ReleaseRules | None) -> None:
    if rules is not None:
        raise JaxcovError(
            f"Each group of {option('split')} would be trimmed apart, so their sum might differ "
            f"from the whole panel by a few people. For release, give {split!r} to {option('by')}."
        )
    if split in (*HEADINGS, "time", *as_list(question.by)):
        raise JaxcovError(
            f"The tables of facts have another column {split!r}. Leave it out of {option('by')}, "
            "or spell it in capitals."
        )


def _record(found: Description) -> dict[str, Any]:
    table = found.table()
    by = [] if found.by is None else found.by.names
    keys = ["fact", "variable"] if "variable" in table else ["fact"]
    paths = [table[key].tolist() for key in keys]
    if by:
        labels = zip(*(table[name].tolist() for name in by), strict=True)
        paths.append([",".join(map(_key_text if by[1:] else str, own)) for own in labels])
    record = {
        "by": by if len(by) > 1 else next(iter(by), None),
        "lags": found.lags,
        "n_people": found.people.outline.n_people,
        "facts": _nested(paths, table["value"]),
        "std_errors": _nested(paths, table["std_error"]),
        "lower": _nested(paths, table["lower"]),
        "upper": _nested(paths, table["upper"]),
        "attrition_test": None if found.request.named else asdict(found.attrition_test()),
        "warnings": notice_records(notice for notice in found.notices if notice.warning),
        "notes": notice_records(notice for notice in found.notices if not notice.warning),
    }
    return plain(record)


def _key_text(label: object) -> str:
    """A label within a key. A comma of its own is escaped, so that no two groups share a key."""
    return str(label).replace("\\", "\\\\").replace(",", "\\,")


def _nested(paths: list[list[str]], column: pd.Series) -> dict[str, Any]:
    """Turn one column into dictionaries within dictionaries, with a level for each of `paths`."""
    nested: dict[str, Any] = {}
    for *outer, last, value in zip(*paths, column.tolist(), strict=True):
        inner = nested
        for key in outer:
            inner = inner.setdefault(key, {})
        inner[last] = value
    return nested


def _section(found: Description) -> Section:
    outline = found.people.outline
    title = f"Facts of {outline.n_people:,} people"
    if outline.controls:
        title += f", net of {outline.controls}"
    errors = "by cluster" if outline.clustered else "by person"
    if found.draws is not None:
        errors += f", from {len(found.draws):,} replicates"
    table = found.table()
    numbers = {name: table[name].map(number) for name in ("value", "std_error", "lower", "upper")}
    below = [""] if found.request.named else ["", str(found.attrition_test())]
    below += [notice.message for notice in found.notices if not notice.warning]
    above = [f"{title}. Standard errors are {errors}.", ""]
    return Section(above, table.assign(**numbers), below, row_labels=False)
