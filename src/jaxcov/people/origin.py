"""A panel's people, and the table behind them, from which more columns can be fetched."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcov.errors import JaxcovError, Notice, option
from jaxcov.keywords import grouped
from jaxcov.people.assembly import assemble
from jaxcov.people.census import Samples
from jaxcov.people.conditions import where
from jaxcov.people.frames import BlockedTable, WholeTable
from jaxcov.people.groups import for_each
from jaxcov.people.histories import Histories, People
from jaxcov.people.long_form import long_frame, variable_names
from jaxcov.people.register.listing import input_parts, list_parts
from jaxcov.people.register.opening import open_blocks
from jaxcov.people.register.workspace import Workspace
from jaxcov.people.relatives import FamilyTable, of_each_row
from jaxcov.people.sample import TableSample
from jaxcov.people.splitting import split
from jaxcov.tables.guessing import refusal, unnamed
from jaxcov.tables.reading.formats import open_table
from jaxcov.tables.reading.frames import PandasTable
from jaxcov.tables.reading.options import ForEach, ReadOptions
from jaxcov.tables.roles import Roles, panel_roles

if TYPE_CHECKING:
    from jaxcov.models.covariates import Covariate

__all__ = ["Source", "input_parts", "long_frame", "open_panel", "source_in", "source_of"]


@dataclass(frozen=True, eq=False)
class Source:
    """A panel's people, with what it takes to regress, select or split them by further columns."""

    people: People
    # The table, and the sample before any first stage. None if there is no table.
    _origin: tuple[BlockedTable, Samples] | None
    _residuals: Samples | None = None  # the sample after it
    _formula: ForEach | None = None  # of that first stage

    def _table_and_sample(self) -> tuple[BlockedTable, Samples]:
        if self._origin is None:
            return _own_table(self.people.in_memory("a panel with no table"))
        return self._origin

    @property
    def table_and_sample(self) -> tuple[BlockedTable, Samples]:
        """The table, and these very people with their rows in it."""
        table, samples = self._table_and_sample()
        return table, samples if self._residuals is None else self._residuals

    def residualize(self, formula: ForEach) -> "Source":
        """The same people, net of a first-stage regression."""
        from jaxcov.people.first_stage import residualize

        earlier = self.people.outline.controls
        if earlier is not None:
            raise JaxcovError(
                f"This panel is already net of {earlier!r}. Put all the controls in one "
                "formula, and apply it to the original panel."
            )
        table, samples = self._table_and_sample()
        with samples.blocks.cleared_on_error():
            residuals = residualize(table, samples, formula)
            if residuals.outline.n_censored:
                residuals = _allowing_for_censoring(residuals)
        return Source(residuals.people, (table, samples), residuals, formula)

    def with_covariates(self, wanted: Sequence[Covariate]) -> People:
        """The same people, with these covariates. Simulated people may have them already."""
        from jaxcov.people.covariates import with_covariates

        if set(wanted) <= set(self.people.outline.covariates):
            return self.people
        table, samples = self.table_and_sample
        with samples.blocks.cleared_on_error():
            return with_covariates(table, samples, wanted).people

    def where(self, condition: str) -> "Source":
        """The observations for which a condition holds. Any first stage is run again on them."""
        table, samples = self._table_and_sample()
        with samples.blocks.cleared_on_error():
            return self._part(table, where(table, samples, condition))

    def split(self, column: str) -> tuple[dict[str, "Source"], list[Notice]]:
        """A source for each value of `column`, and a warning for each value that gives none."""
        table, samples = self._table_and_sample()
        with samples.blocks.cleared_on_error():
            makers = split(table, samples, column)
            return for_each(makers, lambda make: self._part(table, make()))

    def _part(self, table: BlockedTable, samples: Samples) -> "Source":
        """The source of some of these people's observations, with this one's first stage."""
        part = Source(samples.people, (table, samples))
        return part if self._formula is None else part.residualize(self._formula)


def _allowing_for_censoring(residuals: Samples) -> Samples:
    """Go on from least squares, which takes a ceiling for the value, to the Tobit first stage."""
    from jaxcov.people.tobit_stage import fit_tobit_stage

    return residuals.changed(fit_tobit_stage(residuals.people))


def require_named(data: object, options: Mapping[str, Any], **others: str) -> None:
    """Refuse at once all the columns that are not named, and any `others` with a value to try."""
    if not (others or unnamed(options)):
        return
    if isinstance(data, str | os.PathLike) and (listed := list_parts(data)):
        data = listed.parts[0].path
    table = open_table(data, grouped(ReadOptions, options))
    raise refusal(table.name, table.columns, options, others)


def open_panel(data: object, options: Mapping[str, Any], client: object = None) -> Source:
    """Read a frame, a file, a folder or a pattern.

    `options` are fields of the classes in `reading.options`. A `client` is Dask's.
    """
    require_named(data, options)
    reading = grouped(ReadOptions, options)
    roles = panel_roles(options)
    workspace = Workspace(options.get("scratch"), client)
    with workspace.cleared_on_error():
        relative = options.get("relative")
        order = options.get("birth_order")
        if relative is not None:
            rows = open_blocks(data, of_each_row(roles), reading, workspace, len(roles.y))
            table: BlockedTable = FamilyTable(rows, roles, relative, order)
        elif order is not None:
            raise JaxcovError(
                f"{option('birth_order')} needs the column of people's ids. Name it with "
                f"{option('relative')}, and the family's with {option('id')}."
            )
        else:
            table = open_blocks(data, roles, reading, workspace)
        source = source_in(table, condition=options.get("where"))
    controls = options.get("controls")
    return source if controls is None else source.residualize(controls)


def source_in(
    table: BlockedTable, notices: Sequence[Notice] = (), condition: str | None = None
) -> Source:
    """The panel in a table. `notices` tell what happened to its rows before they came here."""
    samples = assemble(table, notices, condition)
    return Source(samples.people, (table, samples))


def source_of(histories: Histories) -> Source:
    """The source of histories that came from no table. The columns of `long_frame` serve as one."""
    return Source(histories, None)


def _own_table(histories: Histories) -> tuple[BlockedTable, Samples]:
    variables = histories.variables
    has_row = variables.any_in_wave(~np.isnan(histories.y))
    row_numbers = np.where(has_row, has_row.cumsum().reshape(has_row.shape) - 1, -1)
    rows = row_numbers.repeat(len(variables), axis=1)
    # Simulated people entered when their histories say.
    accepted = frozenset(["entry_assumed"])
    roles = Roles(id="id", time="time", y=variable_names(histories), accepted=accepted)
    table = WholeTable(PandasTable(long_frame(histories), "the panel"), roles, ReadOptions())
    return table, Samples.of(TableSample(histories, rows))
