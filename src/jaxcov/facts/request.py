"""What `describe` was asked for, checked and with its defaults filled in."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

from jaxcov.errors import JaxcovError, Notice, listing, option, require_count
from jaxcov.facts.catalogue import GRID, Wanted, named_facts, usual_facts
from jaxcov.facts.classes import TOP_PER_CENTS
from jaxcov.facts.disclosure import NUMBERS
from jaxcov.facts.grouping import (
    GROUPINGS,
    MOST_AXES,
    RANKS,
    Axis,
    Grouping,
    column_labels,
    rank_groups,
)
from jaxcov.facts.names import GAP_STEMS, WINDOW_STEMS, possible_lags
from jaxcov.facts.summary import PERMANENT_YEARS, RECENT_YEARS
from jaxcov.people.frames import BlockedTable
from jaxcov.people.histories import Outline, People
from jaxcov.people.marking import Mark, MarkedPeople, with_marks
from jaxcov.people.origin import Source
from jaxcov.tables.columns import fold

NO_ZEROS = "none"
_MOST_LAGS = 12
# The other columns of the tables of facts.
HEADINGS = (*NUMBERS, "fact", "variable", "at", "origin", "destination", "past_rank", "quantile")

Names = str | Iterable[str] | None


class Question(NamedTuple):
    """The options of `Panel.describe`, as they were given."""

    lags: int | Iterable[int] | None = None
    by: Names = None
    window: int | None = None
    facts: Names = None
    ranks: int | Iterable[float] | None = None
    zeros: str | None = None

    def repeatable(self) -> Question:
        """The same with lists for iterators, which could be read only once."""
        own = {name: list(x) for name, x in self._asdict().items() if _is_several(x)}
        return self._replace(**own)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Request:
    """It holds no people, so it may go to a worker."""

    facts: tuple[Wanted, ...]
    named: bool  # or else they are the usual ones
    lags: tuple[int, ...]
    by: Grouping | None
    window: int | None
    zeros: Mark | None
    knows_zeros: bool  # a period with no y is either marked as having no earnings, or unknown
    notices: tuple[Notice, ...] = ()

    @property
    def ranks(self) -> set[str]:
        """The kinds of rank that the facts need."""
        stems = {fact.stem for fact in self.facts}
        kinds = {"permanent_rank"} if "future_rank_permanent" in stems else set()
        if stems & {"rank_corr", "future_rank", "leaver_rank", "leaver_spread"}:
            kinds.add("current_rank")
        return kinds

    def moves_with_limits(self, fact: Wanted) -> bool:
        """Whether much of a fact's sampling error is that of the limits of the groups by rank.

        So it is for the mean earnings of a decile. Standard errors take those limits as known.
        """
        kinds = set() if self.by is None else self.by.kinds & set(RANKS)
        if fact.lag is not None or not kinds:
            return False
        if kinds == {"rank"} and fact.stem in ("var", "sd", "skew", "kurt"):
            return False  # earlier earnings leave the present ones widely spread
        return fact.series is not None or fact.stem == "mean_level"


class Columns(NamedTuple):
    """A panel with the further columns that a question needs, and the groups that they make."""

    people: People
    by: Grouping | None
    zeros: Mark | None = None
    notices: tuple[Notice, ...] = ()


def as_list(names: Names) -> list[str]:
    if names is None:
        return []
    return list(names) if _is_several(names) else [cast(str, names)]


def _is_several(given: object) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str)


def with_columns_for(source: Source, question: Question, more: Sequence[Mark] = ()) -> Columns:
    """Read what the groups and the zeros need, and `more`, in one pass."""
    axes = [Axis.named(name) for name in as_list(question.by)]
    _require_fit_names([axis.name for axis in axes])
    zeros = None if question.zeros in (None, NO_ZEROS) else Mark(str(question.zeros), "gap")
    if not (zeros or more or any(axis.mark for axis in axes)):
        return Columns(source.people, grouping_of(axes, question.ranks))

    table, samples = source.table_and_sample
    axes = [_as_time(axis, table) for axis in axes]
    marks = [mark for mark in (*(axis.mark for axis in axes), zeros, *more) if mark]
    if not marks:
        return Columns(source.people, grouping_of(axes, question.ranks))
    try:
        marked = with_marks(table, samples, list(dict.fromkeys(marks)))
    except JaxcovError as error:
        if axes and str(error).startswith("There is no column"):
            raise JaxcovError(f"{error} Groups may also be by {listing(GROUPINGS)}.") from None
        raise
    if zeros and not marked.n_coded[zeros] and not _is_balanced(samples.outline):
        raise JaxcovError(
            f"No row that lacks y meets {zeros.text!r}. Keep the rows with no earnings: a "
            "selection's step log drops them, but define, with log(earnings), does not. If there "
            f"are none, pass {option('zeros', NO_ZEROS)}."
        )
    axes = [_labelled(axis, marked) for axis in axes]
    by = grouping_of(axes, question.ranks)
    return Columns(marked.people, by, zeros, (*marked.notices, *_ungrouped(axes, marked)))


def _require_fit_names(names: list[str]) -> None:
    if len(names) > MOST_AXES:
        raise JaxcovError(f"At most {MOST_AXES} groupings can be crossed, not {len(names)}.")
    for name in names:
        if names.count(name) > 1:
            raise JaxcovError(f"{option('by')} has {name!r} twice. Keep one.")
        if name in HEADINGS:
            raise JaxcovError(
                f"The tables of facts have their own column {name!r}, so no group can have that "
                "name. Spell it in capitals."
            )


def _as_time(axis: Axis, table: BlockedTable) -> Axis:
    """The panel's own column of periods is the grouping "time", under its own name."""
    is_plain = axis.mark is not None and axis.dated == "earlier"
    if is_plain and axis.mark and fold(axis.mark.text) == fold(table.roles.time):
        return Axis(axis.name, "time")
    return axis


def _labelled(axis: Axis, marked: MarkedPeople) -> Axis:
    if axis.mark is None or axis.labels:
        return axis
    return replace(axis, labels=column_labels(axis.mark, marked))


def _ungrouped(axes: list[Axis], marked: MarkedPeople) -> list[Notice]:
    marks = dict.fromkeys(axis.mark for axis in axes if axis.mark)
    return [
        Notice("dropped", f"{n:,} rows with no {mark.text!r} are in no group.", warning=False)
        for mark in marks
        if (n := marked.n_missing[mark])
    ]


def grouping_of(axes: Sequence[Axis], ranks: int | Iterable[float] | None) -> Grouping | None:
    if not any(axis.kind in RANKS for axis in axes):
        if ranks is not None:
            raise JaxcovError(f"{option('ranks')} needs {option('by')} to have {listing(RANKS)}.")
        return Grouping(tuple(axes)) if axes else None
    limits, labels = rank_groups(ranks)
    labelled = [replace(axis, labels=labels) if axis.kind in RANKS else axis for axis in axes]
    return Grouping(tuple(labelled), limits)


def _is_balanced(outline: Outline) -> bool:
    return outline.n_observations == outline.n_people * len(outline.waves)


def request_of(question: Question, columns: Columns, shown: Outline, for_release: bool) -> Request:
    """Check a question against the panel that is `shown`, which may be trimmed."""
    if not possible_lags(shown):
        raise JaxcovError("Facts about changes need two waves, but the panel has one.")
    by = columns.by
    lags = _chosen_lags(shown, question.lags)
    knows_zeros = question.zeros is not None or _is_balanced(columns.people.outline)
    if question.facts is None:
        facts = [fact for fact in usual_facts(lags) if _fits(fact, by, by_default=True)]
    else:
        facts = _chosen_facts(as_list(question.facts), lags, by, shown)
        _require_used(question, facts)
    for fact in facts:
        if fact.lag is not None:
            require_lag(shown, fact.lag)
        if for_release and fact.is_of_the_top and fact.top_per_cent not in TOP_PER_CENTS:
            raise JaxcovError(
                f"{fact.name} could differ from another top by a few people's earnings. For "
                f"release, choose the per cent from {listing(TOP_PER_CENTS, 20)}."
            )
    if question.facts is not None:
        lags = tuple(dict.fromkeys(fact.lag for fact in facts if fact.lag)) or lags
    window = _chosen_window(shown, by, question.window)
    request = Request(
        tuple(facts),
        question.facts is not None,
        lags,
        by,
        window,
        columns.zeros,
        knows_zeros,
        columns.notices,
    )
    by_permanent = by is not None and "permanent_rank" in by.kinds
    if by_permanent or any(fact.is_of_permanent for fact in facts):
        require_three_years(shown)
    with_zeros = [fact.name for fact in facts if fact.counts_zeros]
    if with_zeros or by_permanent:
        require_zeros(request, with_zeros[0] if with_zeros else "permanent_rank")
    return request


def _chosen_facts(
    names: list[str], lags: Sequence[int], by: Grouping | None, outline: Outline
) -> list[Wanted]:
    """A fact that was named must suit the groups. Those that "grid" adds are passed over if not."""
    facts = []
    for name in names:
        if name == "grid":
            grid = [fact for fact in named_facts(GRID, lags) if _fits(fact, by, by_default=True)]
            facts += [each for each in grid if has_three_years(outline) or not each.is_of_permanent]
        else:
            facts += named_facts([name], lags)
    facts = named_facts([fact.name for fact in facts], lags)
    for fact in facts:
        if not _fits(fact, by, by_default=False):
            assert by is not None
            raise JaxcovError(
                f"{fact.name} has no meaning by {listing(by.names)}. Describe it by other groups."
            )
    return facts


def _fits(fact: Wanted, by: Grouping | None, by_default: bool) -> bool:
    if by is None:
        return True
    if fact.stem in (*GAP_STEMS, "share_zero") and by.kinds & set(RANKS):
        return False  # someone with no earnings may have no rank
    if fact.stem in GAP_STEMS and "column" in by.kinds:
        return False  # and may have no row
    if fact.lag is None and by.of_changes:
        return not by_default and all(axis.dated != "both" for axis in by.axes)
    return True


def _require_used(question: Question, facts: list[Wanted]) -> None:
    if question.window is not None and not any(fact.stem in WINDOW_STEMS for fact in facts):
        raise JaxcovError(f"{option('window')} is for {listing(WINDOW_STEMS)}. Name one of them.")


def require_zeros(request: Request, purpose: str) -> None:
    if not request.knows_zeros:
        raise JaxcovError(
            f"{purpose} counts periods with no earnings, and this panel has periods with no y. "
            f"Say which of them had none, as in {option('zeros', 'earnings == 0')}, or pass "
            f"{option('zeros', NO_ZEROS)} if all are unknown."
        )


def has_three_years(outline: Outline) -> bool:
    """Whether some window of permanent earnings holds two waves or more, and lies in the panel."""
    lags = possible_lags(outline)
    length = PERMANENT_YEARS * outline.calendar.per_year
    return lags[0] < length <= lags[-1] + lags[0]


def require_three_years(outline: Outline) -> None:
    if not has_three_years(outline):
        raise JaxcovError(
            f"Permanent earnings need {PERMANENT_YEARS} years of the panel, with two waves or more."
        )


def _chosen_lags(outline: Outline, lags: int | Iterable[int] | None) -> tuple[int, ...]:
    """The default is the shortest lag, and five years if the panel has waves that far apart."""
    chosen: Sequence[int]
    if lags is None:
        possible = possible_lags(outline)
        five_years = RECENT_YEARS * outline.calendar.per_year
        chosen = [possible[0], five_years] if five_years in possible else [possible[0]]
    elif isinstance(lags, Iterable):
        chosen = list(lags)
    else:
        chosen = [lags]
    if not 0 < len(chosen) <= _MOST_LAGS:
        raise JaxcovError(f"Give between 1 and {_MOST_LAGS} lags.")
    for lag in chosen:
        require_lag(outline, lag)
    return tuple(dict.fromkeys(map(int, chosen)))


def _chosen_window(outline: Outline, by: Grouping | None, window: int | None) -> int | None:
    """The default is whole histories, or five years where a person may move between groups."""
    possible = possible_lags(outline)
    shortest = possible[0] + 1
    longest = possible[-1] + 1
    if window is not None:
        require_count("window", window, shortest)
        if window > longest:
            raise JaxcovError(f"The panel spans {longest} periods. Use a window within that.")
        return window
    if by is None or by.kinds == {"cohort"}:
        return None
    five_years = RECENT_YEARS * outline.calendar.per_year
    return min(max(five_years, shortest), longest)


def require_lag(outline: Outline, lag: int) -> None:
    require_count("A lag", lag, 1)
    possible = possible_lags(outline)
    if lag not in possible:
        raise JaxcovError(f"No two waves are {lag} periods apart. Choose from {listing(possible)}.")
