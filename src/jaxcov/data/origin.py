"""A panel's people, and the table behind them, from which more columns can be fetched."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcov.data.assembly import assemble
from jaxcov.data.census import Samples
from jaxcov.data.conditions import where
from jaxcov.data.frames import Frames, OneFrame, arranged
from jaxcov.data.groups import for_each
from jaxcov.data.histories import Histories, People
from jaxcov.data.period_labels import period_column
from jaxcov.data.reading.formats import open_table
from jaxcov.data.reading.frames import PandasTable
from jaxcov.data.reading.options import ReadOptions
from jaxcov.data.register.listing import input_parts
from jaxcov.data.register.opening import open_register
from jaxcov.data.register.workspace import Workspace
from jaxcov.data.roles import Codes, Roles, as_names, missing_codes
from jaxcov.data.sample import TableSample
from jaxcov.data.splitting import split
from jaxcov.doubts import Accept, accepted_codes
from jaxcov.errors import JaxcovError, Notice
from jaxcov.files import PathLike

__all__ = ["Source", "input_parts", "long_frame", "open_panel", "source_of"]
_OTHER_COLUMNS = ("id", "time", "experience", "cohort", "cluster", "person_weight", "period_weight")


@dataclass(frozen=True, eq=False)
class Source:
    people: People
    # The table, and the sample before any first stage. None if there is no table.
    _origin: tuple[Frames, Samples] | None

    def _before(self) -> tuple[Frames, Samples]:
        return self._origin or _own_table(self.people.in_memory("a panel with no table"))

    def residualize(self, formula: str) -> "Source":
        from jaxcov.data.first_stage import residualize

        if (earlier := self.people.outline.controls) is not None:
            raise JaxcovError(
                f"This panel is already net of {earlier!r}. Put all the controls in one "
                "formula, and apply it to the original panel."
            )
        frames, samples = self._before()
        with samples.blocks.cleared_on_error():
            return Source(residualize(frames, samples, formula).people, (frames, samples))

    def where(self, condition: str) -> "Source":
        """With a first stage of its own."""
        frames, whole = self._before()
        with whole.blocks.cleared_on_error():
            return self._part(frames, where(frames, whole, condition))

    def split(self, column: str) -> tuple[dict[str, "Source"], list[Notice]]:
        """A source for each value of `column`, and a warning for each that gives none."""
        frames, whole = self._before()
        with whole.blocks.cleared_on_error():
            return for_each(split(frames, whole, column), lambda make: self._part(frames, make()))

    def _part(self, frames: Frames, samples: Samples) -> "Source":
        part, formula = Source(samples.people, (frames, samples)), self.people.outline.controls
        return part.residualize(formula) if formula else part


def open_panel(
    data: Any,
    options: ReadOptions,
    *,
    wide: bool,
    missing: Codes,
    accept: Accept = (),
    where: str | None = None,
    scratch: PathLike | None = None,
    client: Any = None,
    notices: Sequence[Notice] = (),
    **columns: Any,
) -> Source:
    """Read a frame, a file, a folder or a glob. `columns` are the fields of `Roles`.

    `notices` tell what happened to the data before it came here.
    """
    numbered = wide and columns["id"] is None
    if wide:
        columns |= {"id": columns["id"] or "row", "time": columns["time"] or "time"}
    columns["y"] = as_names(columns["y"])
    codes = missing_codes(missing, columns["y"])
    accepted = accepted_codes(accept)
    roles = Roles(**columns, missing=codes, wide=wide, numbered=numbered, accepted=accepted)
    workspace = Workspace(scratch, client)
    with workspace.cleared_on_error():
        frames = open_register(data, roles, options, workspace) or OneFrame(
            arranged(open_table(data, options, roles.names), roles, options), roles, options
        )
        samples = assemble(frames, notices, where)
    return Source(samples.people, (frames, samples))


def source_of(histories: Histories) -> Source:
    """For histories that came from no table. The columns of `long_frame` serve as one."""
    return Source(histories, None)


def _own_table(histories: Histories) -> tuple[Frames, Samples]:
    variables = histories.variables
    observed = variables.any_in_wave(~np.isnan(histories.y))
    rows = (observed.cumsum().reshape(observed.shape) - 1).repeat(len(variables), axis=1)
    table = PandasTable(long_frame(histories), "the panel")
    # Simulated people entered when their histories say.
    roles = Roles(id="id", time="time", y=_names(histories), accepted=frozenset(["entry_assumed"]))
    frames = OneFrame(table, roles, ReadOptions())
    return frames, Samples.of(TableSample(histories, rows))


def _names(histories: Histories) -> tuple[str, ...]:
    return histories.variables.names if len(histories.variables) > 1 else ("y",)


def long_frame(histories: Histories) -> pd.DataFrame:
    """One row a person and period with an observation, sorted by both."""
    variables, calendar, names = histories.variables, histories.calendar, _names(histories)
    if clashes := [name for name in names if name in _OTHER_COLUMNS]:
        raise JaxcovError(f"The table needs the name {clashes[0]!r} itself. Rename that variable.")
    person, wave = np.nonzero(variables.any_in_wave(~np.isnan(histories.y)))
    waves, shape = histories.waves[:: len(names)], (len(histories.y), -1, len(names))
    frame = {"id": histories.ids[person], "time": period_column(calendar, waves, wave)}
    if histories.experience is not None:
        frame["experience"] = np.fmax.reduce(histories.experience.reshape(shape)[person, wave], 1)
    elif histories.has_experience:
        frame["experience"] = waves[wave] - histories.entry[person]
    frame |= dict(zip(names, histories.y.reshape(shape)[person, wave].T, strict=True))
    if histories.cohort is not None:
        frame["cohort"] = pd.Categorical.from_codes(
            histories.cohort[person], list(histories.cohort_labels)
        )
    if histories.cluster is not None:
        frame["cluster"] = histories.cluster[person]
    if histories.has_period_weights:
        frame["period_weight"] = histories.cell_weights[person, wave * len(names)]
    elif histories.weight is not None:
        frame["person_weight"] = histories.weight[person]
    return pd.DataFrame(frame, copy=False)
