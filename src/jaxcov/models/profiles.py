"""How a variance, or a loading, varies with experience, time or cohort."""

import abc
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from itertools import islice, pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Int

from jaxcov.boundary import public
from jaxcov.errors import JaxcovError, option, require_choice, require_count
from jaxcov.models.cells import Grid

# Higher raw powers of experience are too collinear to fit.
MAX_DEGREE = 8
# No real model comes near these limits, which stop a list that is endless by mistake.
MAX_LISTED = 10_000  # bins, or periods of contraction
MAX_COVARIATES = 50
MAX_LOADINGS = 10  # kinds of loading on one component

Item = TypeVar("Item")


def at_most(limit: int, items: Iterable[Item], what: str) -> tuple[Item, ...]:
    """Turn a user's items into a tuple, without reading far past the `limit`."""
    if not isinstance(items, Iterable):
        raise JaxcovError(f"Give the {what} as a list, not as {items!r}.")
    listed = tuple(islice(items, limit + 1))
    if len(listed) > limit:
        raise JaxcovError(f"There are too many {what}: the limit is {limit:,}. Use fewer.")
    return listed


class Partition(NamedTuple):
    """Labelled groups of strata and periods, with the group that each falls in."""

    labels: list[str]
    position: Int[np.ndarray, "#strata #periods"]


def by_calendar(grid: Grid, unit: str) -> Partition:
    """Make a group of each period or year with data. Any other joins the next, or the last."""
    length = grid.calendar.per_year if unit == "year" else 1
    seen = np.unique(np.array(grid.own_waves) // length)
    label = str if unit == "year" else grid.calendar.label
    position = np.searchsorted(seen[:-1], grid.periods // length)
    return Partition([label(each) for each in seen], position[None, :])


def by_cohort(grid: Grid) -> Partition:
    """Make a group of each cohort, or of each entry period if there are no cohorts."""
    position, labels = grid.cohorts()
    if len(labels) == 1 and not grid.cohort_labels and not grid.has_experience:
        raise JaxcovError(
            "The model varies by cohort, but the data has none. Name a cohort column "
            f"({option('cohort')})."
        )
    return Partition(list(labels), position[:, None])


class Profile:
    """The shape of a variance. Give one to a component in place of the default, `Constant()`."""

    @abc.abstractmethod
    def _describe(self) -> str:
        """Say how it varies, as in `by period`."""


class GroupedProfile(Profile):
    """A variance that is free in each of several groups."""

    @abc.abstractmethod
    def _partition(self, grid: Grid) -> Partition:
        """Divide the grid into its groups."""

    def _ties(self, labels: list[str]) -> dict[str, str]:
        """Map each group that is tied to the one whose value it takes."""
        return {}


@dataclass(frozen=True)
class Constant(Profile):
    """One variance for everyone, always."""

    def _describe(self) -> str:
        return ""


@public
@dataclass(frozen=True)
class Polynomial(Profile):
    """A polynomial of this `degree`, up to 8, in raw powers of experience.

    Its terms are `var_shock`, `var_shock[h^1]`, and so on.
    """

    degree: int

    def __post_init__(self) -> None:
        require_count("A polynomial's degree", self.degree, 0)
        if self.degree > MAX_DEGREE:
            raise JaxcovError(
                f"A polynomial's degree is at most {MAX_DEGREE}, as higher raw powers are too "
                "collinear. Use a lower one, or bins of experience."
            )

    def _describe(self) -> str:
        return f"of degree {self.degree} in experience" if self.degree else ""


@public
@dataclass(frozen=True)
class ByCovariates(Profile):
    """Linear in columns of the panel: `var_transitory`, `var_transitory[moved]`, and so on.

    A shock's variance takes the `covariates` of the period in which it arrives. Each is a column,
    the name of a `Covariate` of the model, or a place in a spell: "spell_first", "spell_last",
    "before_gap", "after_gap", "beside_gap", or "spell_edge" for any of those.
    """

    covariates: Iterable[str] | str

    def __post_init__(self) -> None:
        given = [self.covariates] if isinstance(self.covariates, str) else self.covariates
        names = at_most(MAX_COVARIATES, given, "covariates")
        if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
            raise JaxcovError(f"List one or more covariates, each once, unlike {list(names)}.")
        object.__setattr__(self, "covariates", names)

    def _describe(self) -> str:
        return f"linear in {', '.join(self.covariates)}"


@public
@dataclass(frozen=True, kw_only=True)
class ByPeriod(GroupedProfile):
    """Free in each period with data: `var_shock[1983]`.

    Args:
        unit: "period", or "year" for one value in all of a year's quarters or months.
        tie_first, tie_last: Make the first equal the second, or the last equal the one before. A
            number ties so many: with `tie_last=2`, the last three are equal.
    """

    unit: str = "period"
    tie_first: bool | int = False
    tie_last: bool | int = False

    def __post_init__(self) -> None:
        require_choice("unit", self.unit, ("period", "year"))
        for name in ("tie_first", "tie_last"):
            count = getattr(self, name)
            if not isinstance(count, bool | np.bool_):
                require_count(name, count, 0)

    def _describe(self) -> str:
        return f"by {self.unit}"

    def _partition(self, grid: Grid) -> Partition:
        return by_calendar(grid, self.unit)

    def _ties(self, labels: list[str]) -> dict[str, str]:
        last_free = max(len(labels) - 1 - int(self.tie_last), 0)
        first_free = min(int(self.tie_first), last_free)  # the two runs may overlap
        early = dict.fromkeys(labels[:first_free], labels[first_free])
        late = dict.fromkeys(labels[last_free + 1 :], labels[last_free])
        return early | late


@public
@dataclass(frozen=True)
class ByExperience(GroupedProfile):
    """Free in bins of experience, which start at 0 and at each of `edges`.

    `ByExperience([5, 15])` has `[h=0-4]`, `[h=5-14]` and `[h=15+]`.
    """

    edges: Iterable[int]

    def __post_init__(self) -> None:
        edges = at_most(MAX_LISTED, self.edges, "edges of experience bins")
        for edge in edges:
            require_count("A bin's edge", edge, 0)
        if not edges or list(edges) != sorted(set(edges)):
            raise JaxcovError(f"The edges of experience bins must increase, unlike {list(edges)}.")
        object.__setattr__(self, "edges", tuple(int(edge) for edge in edges if edge > 0))

    def _describe(self) -> str:
        return "by experience bin"

    def _partition(self, grid: Grid) -> Partition:
        firsts = [0, *self.edges]
        labels = [f"h={low}-{high - 1}" for low, high in pairwise(firsts)]
        index = np.searchsorted(firsts[1:], grid.experience, side="right")
        return Partition([*labels, f"h={firsts[-1]}+"], index)


@dataclass(frozen=True)
class ByCohort(GroupedProfile):
    """Free by cohort, or by entry period if there are no cohorts: `var_initial[cohort=1950]`."""

    def _describe(self) -> str:
        return "by cohort"

    def _partition(self, grid: Grid) -> Partition:
        labels, index = by_cohort(grid)
        return Partition([f"cohort={label}" for label in labels], index)


@public
@dataclass(frozen=True)
class ByRegime(GroupedProfile):
    """One variance in `contractions`, and one at other times: `[contraction]`, `[expansion]`.

    List periods such as `1982` or `"1982Q3"`, from before the sample too. A year covers all of
    its quarters or months.
    """

    contractions: Iterable[int | str] | int | str

    def __post_init__(self) -> None:
        given = self.contractions
        listed = [given] if isinstance(given, int | str) else given
        periods = at_most(MAX_LISTED, listed, "periods of contraction")
        if not periods:
            raise JaxcovError("A variance by regime needs at least one period of contraction.")
        object.__setattr__(self, "contractions", tuple(str(period) for period in periods))

    def _describe(self) -> str:
        return "by regime"

    def _partition(self, grid: Grid) -> Partition:
        assert isinstance(self.contractions, tuple)
        periods = [period for label in self.contractions for period in grid.calendar.span(label)]
        contracting = np.isin(grid.periods, periods)
        if not contracting.any():
            first, last = (grid.calendar.label(period) for period in grid.periods[[0, -1]])
            raise JaxcovError(
                f"No contraction falls between {first} and {last}, when these people's shocks "
                "arrive. Spell the periods as the data does."
            )
        return Partition(["expansion", "contraction"], contracting.astype(int)[None, :])


@public
@dataclass(frozen=True)
class Loadings:
    """Factors that scale a component.

    Args:
        by: "period", "year" or "cohort".
        normalize: How many of the first loadings are 1.
        tie_last: Make the last loading equal the one before.
        optional: Leave cohort loadings out if the data has no cohorts.
        name: Replaces the usual symbol (`p`, `lambda`, `phi`, `cp` or `ct`).
    """

    by: str = "period"
    _: KW_ONLY
    normalize: int = 1
    tie_last: bool = False
    optional: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        require_choice("kind of loading", self.by, ("period", "year", "cohort"))
        require_count("normalize", self.normalize, 0)

    def _partition(self, grid: Grid) -> Partition:
        return by_cohort(grid) if self.by == "cohort" else by_calendar(grid, self.by)


# The profiles that move with the calendar or the cohort, and not with experience.
BY_TIME_OR_COHORT = (ByPeriod, ByRegime, ByCohort)
# The profiles that give everyone the same variance in any one period.
SAME_FOR_ALL = (Constant, ByPeriod, ByRegime)


def partition(spec: GroupedProfile | Loadings, grid: Grid) -> Partition:
    return spec._partition(grid)


def tied_groups(profile: GroupedProfile, labels: list[str]) -> dict[str, str]:
    return profile._ties(labels)


def applicable(loadings: tuple[Loadings, ...], grid: Grid) -> list[Loadings]:
    """Leave out the optional cohort loadings if the data has no cohorts."""
    if grid.cohort_labels:
        return list(loadings)
    return [spec for spec in loadings if not (spec.by == "cohort" and spec.optional)]


def phrase(noun: str, profile: Profile | None) -> str:
    """Add a profile to a description, as in `a random walk (variance by period)`."""
    words = shape_words(profile)
    return f"{noun} (variance {words})" if words else noun


def shape_words(profile: Profile | None) -> str:
    return profile._describe() if profile else ""


def loading_phrase(loadings: tuple[Loadings, ...], grid: Grid, what: str = "loadings") -> str:
    """Describe loadings, as in `, with loadings by period and cohort`."""
    kinds = [spec.by for spec in applicable(loadings, grid)]
    return f", with {what} by {' and '.join(kinds)}" if kinds else ""


def as_loadings(given: Loadings | str | Iterable[Loadings | str] | None) -> tuple[Loadings, ...]:
    """Accept one or several, with `"year"` short for `Loadings("year")`."""
    if isinstance(given, Loadings | str):
        given = [given]
    items = at_most(MAX_LOADINGS, given or (), "kinds of loading on one component")
    return tuple(item if isinstance(item, Loadings) else Loadings(item) for item in items)


def as_profile(name: str, given: Profile | bool | None) -> Profile | None:
    """Accept `True` for a constant variance and `False` for none."""
    if given is None or isinstance(given, bool):
        return Constant() if given else None
    if not isinstance(given, Profile):
        raise JaxcovError(
            f"{name} must be True, False or a profile such as Polynomial(2), not {given!r}. "
            "To set its value, use fix=."
        )
    return given
