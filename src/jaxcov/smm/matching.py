"""What simulated moments match, and the people to simulate for that."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from jaxcov.errors import JaxcovError, Notice, listing, option
from jaxcov.facts.names import Fact
from jaxcov.facts.own_moments import OwnMoment
from jaxcov.facts.target_files import read_targets
from jaxcov.facts.target_groups import Columns
from jaxcov.facts.target_names import checked, has_dates
from jaxcov.facts.targets import FactMoments, panel_targets
from jaxcov.inference.covariates import suited_to
from jaxcov.inference.entry import depends_on_entry, require_entry_known
from jaxcov.methods import SimulatedMoments
from jaxcov.models.model import Model, bind
from jaxcov.models.nonemployment import NoEarnings
from jaxcov.moments.covariance_set import CovarianceSet
from jaxcov.moments.date_pairs import OneCohort
from jaxcov.moments.empirical import as_covariances
from jaxcov.people.histories import People
from jaxcov.periods import Calendar
from jaxcov.simulation.design import Design, cohort_design, copied_design
from jaxcov.smm.shock_laws import ShockLaw

# With ten copies of each person, simulation adds about 5% to a standard error.
_COPIES = 10
_FEWEST_FOR_A_PANEL = 20_000
_PEOPLE_FOR_A_FILE = 250_000
_OBSERVATIONS_FOR_A_FILE = 2 * 10**6  # at most
_MOST_PERIODS = 120  # years, as for experience in a panel
# Their whole covariance matrix is formed, and a quadratic is fitted to each.
_MOST_COVARIANCES = 2000


@dataclass(frozen=True, eq=False)
class Matching:
    """Moments, and the design of a simulated panel in which they mean the same."""

    moments: FactMoments | CovarianceSet
    design: Callable[[int], Design]  # from a number of people
    usual_size: int
    controls: str | None = None  # the data's first stage


def choose_matching(
    model: Model,
    data: CovarianceSet | People | None,
    method: SimulatedMoments,
    accepted: frozenset[str],
) -> Matching:
    """From published targets, from a panel's facts, or from its covariances."""
    if data is None:
        if method.targets is None or method.takes_covariances:
            raise JaxcovError(f"Simulated moments need a Panel, or published {option('targets')}.")
        return _published(model, method)
    if method.periods is not None:
        raise JaxcovError(f"A panel has its own periods. Leave out {option('periods')}.")
    names = _fact_names(method)
    if names is not None and isinstance(data, CovarianceSet):
        raise JaxcovError(
            f"Match either these covariances or {option('targets')}. Facts need the panel."
        )
    covariances = as_covariances(data)
    people = covariances.known_people("Simulating a panel like the data")
    people.outline.require_exact("Simulated moments")
    people = covariances.people_with_covariates or people
    covariances = suited_to(model, covariances)
    require_entry_known(model, covariances, accepted)
    # Facts are of levels, so a panel that holds only changes has none by default.
    has_usual_facts = not isinstance(data, CovarianceSet) and not covariances.scheme.differences
    moments: FactMoments | CovarianceSet
    if names is not None or (has_usual_facts and not method.takes_covariances):
        moments = panel_targets(covariances, names, _explains_gaps(model))
        by_age = [fact for fact in moments.facts if fact.ages is not None]
        if by_age and people.outline.delays is not None:
            raise JaxcovError(
                f"The target {listing(by_age, 3)} is by experience, but these variables each have "
                "their own. Give targets by period or cohort, or match covariances."
            )
    else:
        moments = _few_enough(covariances)
    design = partial(_like_panel, people, covariances.scheme.subperiods, _explains_gaps(model))
    size = max(_COPIES * people.outline.n_people, _FEWEST_FOR_A_PANEL)
    return Matching(moments, design, size, covariances.controls)


def _fact_names(method: SimulatedMoments) -> list[object] | None:
    targets = method.targets
    if targets is None or method.takes_covariances:
        return None
    if isinstance(targets, str | Mapping | pd.DataFrame) or not isinstance(targets, Iterable):
        raise JaxcovError(
            "Beside a panel, the targets are a list of names or functions. Leave one of them out."
        )
    return list(targets)


def _few_enough(covariances: CovarianceSet) -> CovarianceSet:
    if len(covariances) > _MOST_COVARIANCES:
        raise JaxcovError(
            f"Simulated moments match at most {_MOST_COVARIANCES:,} covariances, and there are "
            f"{len(covariances):,}. Pool cohorts, or set {option('max_lag')}."
        )
    return covariances


def _explains_gaps(model: Model) -> bool:
    return any(isinstance(component, NoEarnings) for component in model.components)


def _like_panel(people: People, subperiods: int, explains_gaps: bool, size: int) -> Design:
    copied = replace(copied_design(people, size, subperiods), cluster=None)
    if not explains_gaps:
        return copied
    # The model explains the gaps, so they are not copied too.
    return replace(copied, seen=copied.reach[copied.stratum])


def _published(model: Model, method: SimulatedMoments) -> Matching:
    """They are taken to be of one cohort, which is seen from its entry."""
    table = read_targets(method.targets, _explains_gaps(model))
    periods = method.periods
    if periods is None:
        periods = max(fact.periods for fact in table.facts)
    if periods > _MOST_PERIODS:
        raise JaxcovError(
            f"These targets would be simulated over {periods:,} years, and the limit is "
            f"{_MOST_PERIODS}. Check their lags and ages, and {option('periods')}."
        )
    columns = Columns(Calendar(1), tuple(range(1, periods + 1)), ("y",))
    too_long = [str(fact) for fact in table.facts if not has_dates(checked(fact, columns), columns)]
    if too_long:
        raise JaxcovError(
            f"A panel of {periods} periods cannot produce the target {listing(too_long)}."
        )
    message = f"The targets are matched in one cohort's first {periods} years."
    note = Notice("simulated_panel", message, warning=False)
    moments = replace(FactMoments.given(*table, OneCohort.over(periods)), notices=(note,))
    if method.periods is None:
        _require_any_length_serves(model, table.facts, periods)
    size = min(_PEOPLE_FOR_A_FILE, _OBSERVATIONS_FOR_A_FILE // periods)
    return Matching(moments, partial(_one_cohort, periods), size)


def _one_cohort(periods: int, size: int) -> Design:
    return cohort_design(
        size, periods, first=1, entry_every=None, entries=None, attrition=0, seed=0
    )


def _require_any_length_serves(
    model: Model, targets: Iterable[Fact | OwnMoment], periods: int
) -> None:
    """A fact that pools all ages depends on which they were, unless nothing moves with age."""
    pooled = [fact for fact in targets if fact.ages is None]
    if not pooled:
        return
    levels = OneCohort.over(periods)
    declarations = bind(model, levels.cell_map.cells, levels.grid).declarations
    moves_with_time = any(each.variations or each.starts_with_data for each in declarations)
    # A conditional variance starts at its mean, so the tails of ARCH grow with age.
    kinds = [each.distribution.kind for each in declarations if each.distribution]
    moves_with_time |= any(ShockLaw.of(kind).has_memory for kind in kinds)
    of_histories = any(fact.is_of_histories for fact in pooled)
    measured = OneCohort.over(periods, differences=all(fact.is_of_changes for fact in pooled))
    if moves_with_time or of_histories or depends_on_entry(model, measured, in_levels=True):
        raise JaxcovError(
            f"The targets {listing(pooled, 3)} pool all ages, and in the model {model.name} they "
            f"depend on which those were. Give the years from entry that they cover with "
            f"{option('periods')}, or give targets by experience, such as var[h=0-4]."
        )
