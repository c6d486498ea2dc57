"""A panel's facts beside those of a chain's draws for the same people and dates."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxcov.errors import JaxcovError, option, require_count
from jaxcov.facts.description import describe_people
from jaxcov.moments.passes import total
from jaxcov.moments.strata import unit_numbers
from jaxcov.moments.views import View
from jaxcov.people.histories import Histories, People
from jaxcov.report.macro.chain import ChainTiming, MarkovChain, deviations, timing_of

# By default the panel is copied until so many people are drawn, which makes the noise small.
_PEOPLE_IN_ALL = 100_000
# But each copy is a pass of its own, so a small panel gets no more than this.
_MOST_REPLICATES = 50
# These describe who is observed, which the draws copy.
_OF_THE_PATTERN = ("retention", "leaver_", "no_earnings")


def compare_facts(
    chain: MarkovChain,
    people: People,
    lags: int | Iterable[int] | None,
    by: str | None,
    replicates: int | None,
    seed: int,
) -> pd.DataFrame:
    """Tabulate each fact in the data, and its mean over copies drawn from the chain."""
    if not isinstance(chain, MarkovChain):
        raise JaxcovError(f"Give a chain from markov_chain, not {type(chain).__name__}.")
    outline = people.outline
    timing = timing_of(chain)
    if len(outline.variables) > 1:
        raise JaxcovError("A chain is of one variable. Read a panel with only that.")
    if outline.calendar != timing.calendar:
        raise JaxcovError(
            f"The panel is by {outline.calendar.unit}, but the chain comes from a process by "
            f"{timing.calendar.unit}. Make it from a fit at the panel's frequency."
        )
    if replicates is None:
        replicates = min(math.ceil(_PEOPLE_IN_ALL / outline.n_people), _MOST_REPLICATES)
    require_count("replicates", replicates, 1)
    require_count("The seed", seed, 0)
    step = timing.period.step
    if isinstance(lags, Iterable):
        lags = list(lags)
    elif lags is None and step > 1:
        lags = step

    oldest = outline.waves.max() - outline.strata[:, 1].min()
    if step > 1 or (timing.ages is not None and oldest >= timing.ages):
        people = _changed(people, partial(_in_periods, timing))
    weight, sums = total(people, _sums_by_wave, "Means")
    # A person's long periods end `step` apart, so two of them need two waves of the same phase.
    phases = outline.waves[weight > 0] % step
    if len(set(phases)) == len(phases):
        raise JaxcovError(
            "Nobody in the panel is seen for two whole periods of the chain within its ages. Use "
            f"more {option('ages')}, a shorter {option('step')}, or {option('observed', 'last')}."
        )
    data = describe_people(people, lags, by)
    if odd := [lag for lag in data.lags if lag % step]:
        raise JaxcovError(
            f"The chain moves every {step} {timing.calendar.unit}s, so it has no change over "
            f"{odd[0]}. Use lags that are multiples of {step}."
        )

    means = sums / np.where(weight > 0, weight, 1)
    drawn = []
    for number in range(replicates):
        copy = _changed(people, partial(_drawn, chain, means, (seed, number)))
        drawn.append(replace(data, people=copy, with_errors=False).values)
    table = data.table().rename(columns={"value": "data"}).drop(columns="n")
    values = pd.DataFrame(drawn)
    table = table.assign(chain=values.mean(), simulation_error=values.sem())
    table = table[~table["fact"].str.startswith(_OF_THE_PATTERN)]
    return table.assign(gap=table["chain"] - table["data"]).reset_index(drop=True)


def _changed(people: People, change: Callable[[Histories], Histories]) -> People:
    """Apply `change` to each block of people. They lose their first stage, as it leaves none."""
    outline = replace(people.outline, controls=None)
    if not isinstance(people, Histories):
        return View(people, change, outline)
    return View(change(people), _as_it_is, outline)  # once, rather than in each pass


def _as_it_is(histories: Histories) -> Histories:
    return histories


def _experience(histories: Histories) -> Int[np.ndarray, "people waves"]:
    return histories.waves.astype(np.int64) - histories.entry[:, None]


def _in_periods(timing: ChainTiming, histories: Histories) -> Histories:
    """Aggregate earnings to each whole period within the chain's ages, dated by its last wave."""
    period = timing.period
    experience = _experience(histories)
    waves = histories.waves.astype(np.int64)
    y = np.zeros_like(histories.y)
    for back, weight in enumerate(period.weights[::-1]):
        if weight:
            earlier = histories.y[:, np.searchsorted(waves, waves - back)]
            y += weight * np.where(np.isin(waves - back, waves), earlier, np.nan)
    kept = (experience + 1) % period.step == 0
    if timing.ages is not None:
        kept &= experience < timing.ages * period.step
    return replace(histories, y=np.where(kept, y, np.nan), first_stage=None)


def _sums_by_wave(histories: Histories) -> Float[np.ndarray, "2 waves"]:
    """Sum the weights, and the weighted earnings, of the people seen in each wave."""
    weight = np.where(np.isnan(histories.y), 0, histories.cell_weights)
    weighted = weight * np.nan_to_num(histories.y)
    return np.array([weight.sum(axis=0), weighted.sum(axis=0)])


def _drawn(
    chain: MarkovChain,
    means: Float[np.ndarray, " waves"],
    seeds: tuple[int, int],
    histories: Histories,
) -> Histories:
    """Replace earnings by draws. A chain has no calendar, so each wave keeps the data's mean."""
    seen = ~np.isnan(histories.y)
    age = np.where(seen, _experience(histories) // timing_of(chain).period.step, -1)
    first_unit = unit_numbers(histories)[:1]  # gives each block its own stream
    random = np.random.default_rng([*seeds, *first_unit])
    return replace(histories, y=means + deviations(chain, age, random), first_stage=None)
