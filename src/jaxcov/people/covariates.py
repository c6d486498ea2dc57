"""Fetches a model's covariates for a panel's people, in the periods without earnings too."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError
from jaxcov.models.covariates import NEAREST, Covariate, CovariatePaths, corners_of
from jaxcov.people.census import Samples
from jaxcov.people.frames import BlockedTable, Dating, TableBlock
from jaxcov.people.joining import RowExpression
from jaxcov.people.places import PLACES, place_in_spell
from jaxcov.people.sample import TableSample
from jaxcov.people.screening import ColumnProfile, screen_numbers
from jaxcov.tables.blocks import Remark, worded
from jaxcov.tables.columns import encode, find_column
from jaxcov.tables.roles import Roles

# Each covariate's expression, or None if it is a place in a spell.
_Sources = dict[Covariate, RowExpression | None]


def with_covariates(table: BlockedTable, samples: Samples, wanted: Sequence[Covariate]) -> Samples:
    """The same samples, whose histories have these covariates."""
    sources = {covariate: _source(table, covariate) for covariate in wanted}
    stored = [name for each in sources.values() if each for name in each.stored]
    roles = table.roles
    blocks, _ = table.read(list(dict.fromkeys([roles.id, roles.time, *stored])))
    work = partial(_fetched, roles, sources)
    fetched, (n_changing, screening) = samples.blocks.beside(blocks).store(work, "Covariates")
    vetted(worded(screening), roles.accepted)

    # A column that never changes within a person, such as sex, holds in all their periods.
    rules = []
    for covariate, count in zip(wanted, n_changing, strict=True):
        rules.append(NEAREST if covariate.missing is None and not count else covariate.missing)
    filled = fetched.then(partial(_filled, rules))
    corners = corners_of(np.vstack(list(filled.map(_own_corners, "Covariates"))))
    if len(corners) == 0:
        names = " and ".join(repr(covariate.name) for covariate in wanted)
        raise JaxcovError(f"Nobody has a value of {names} while they are in the panel.")
    outline = replace(samples.outline, covariates=tuple(sources))
    n_bytes = samples.n_bytes * (1 + len(sources))
    return Samples(filled.then(partial(_with_corners, corners)), outline, n_bytes)


def _source(table: BlockedTable, covariate: Covariate) -> RowExpression | None:
    is_column = find_column(covariate.name, table.column_names) is not None
    if covariate.of is None and covariate.name in PLACES and not is_column:
        return None
    return RowExpression.on(table, covariate.of or f"`{covariate.name}`")


def _fetched(
    roles: Roles, sources: _Sources, pair: tuple[TableSample, TableBlock]
) -> tuple[TableSample, tuple[list[int], list[Remark]]]:
    """One block with its covariates as they stand, and how many people's values change."""
    sample, block = pair
    paths = block.checked(partial(_laid_out, roles, sources, sample, block.dating))
    n_changing = []
    screening = []
    for number, name in enumerate(paths.names):
        values = paths.values[..., number]
        changes = np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)
        n_changing.append(int(changes.sum()))
        profile = ColumnProfile.of(values[~np.isnan(values)])
        screening.append(Remark(partial(screen_numbers, name=name), profile))
    histories = replace(sample.histories, covariates=paths)
    return replace(sample, histories=histories), (n_changing, screening)


def _laid_out(
    roles: Roles, sources: _Sources, sample: TableSample, dating: Dating, columns: pd.DataFrame
) -> CovariatePaths:
    """Lay each covariate out by person and period, from the file's first to the last wave."""
    histories = sample.histories
    observed = sample.observed
    _, waves, wave = dating(columns[roles.time])
    first = int(waves[0])
    periods = np.arange(first - 1, histories.waves[-1] + 1)

    # Find each row's person through the row of one of their observations.
    code, labels = encode(columns[roles.id])
    person_of_code = np.full(len(labels) + 1, -1)
    people = np.arange(len(observed))
    person_of_code[code[sample.rows[people, observed.argmax(axis=1)]]] = people
    person = person_of_code[code]
    rows = np.flatnonzero((person >= 0) & (wave >= 0) & (waves[wave] <= periods[-1]))
    places = (person[rows], waves[wave[rows]] - periods[0])
    seen_person, seen_column = np.nonzero(observed)
    seen_places = (seen_person, histories.waves[seen_column] - periods[0])

    values = np.full((len(people), len(periods), len(sources)), np.nan)
    for number, (covariate, source) in enumerate(sources.items()):
        name = covariate.name
        path = values[..., number]
        if source is None:
            path[:] = place_in_spell(name, observed, histories.waves, periods)
            continue
        by_row = source.in_all_rows(columns, roles, dating)
        if np.isinf(by_row[rows]).any():
            raise JaxcovError(f"The covariate {name!r} is infinite in some rows. Correct those.")
        # Rows that a condition left out may repeat a period. If they disagree, it is unknown.
        path[places] = by_row[rows]
        disagrees = path[places] != by_row[rows]
        path[places[0][disagrees], places[1][disagrees]] = np.nan
        path[seen_places] = by_row[sample.rows[observed]]
    return CovariatePaths(tuple(sources), first, values, corners=values[:0, 0])


def _filled(rules: Sequence[float | str | None], sample: TableSample) -> TableSample:
    """Put in what stands for each covariate's missing values."""
    paths = sample.histories.covariates
    assert paths is not None
    values = paths.values.copy()
    for number, rule in enumerate(rules):
        path = values[..., number]
        if rule == NEAREST:
            path[:] = pd.DataFrame(path).ffill(axis=1).bfill(axis=1)
        elif rule is not None:
            path[np.isnan(path)] = rule
    return _with_paths(sample, replace(paths, values=values))


def _own_corners(sample: TableSample) -> Float[np.ndarray, "corners covariates"]:
    """Find the extremes of one block, between each person's entry and their last observation."""
    histories = sample.histories
    paths = histories.covariates
    assert paths is not None
    periods = paths.first - 1 + np.arange(paths.values.shape[1])
    last = np.where(sample.observed, histories.waves, periods[0]).max(axis=1)
    is_present: Bool[np.ndarray, "people 1+periods"] = periods <= last[:, None]
    is_present &= periods >= histories.entry[:, None]
    return corners_of(paths.values[is_present])


def _with_corners(
    corners: Float[np.ndarray, "corners covariates"], sample: TableSample
) -> TableSample:
    paths = sample.histories.covariates
    assert paths is not None
    return _with_paths(sample, replace(paths, corners=corners))


def _with_paths(sample: TableSample, paths: CovariatePaths) -> TableSample:
    return replace(sample, histories=replace(sample.histories, covariates=paths))
