"""Many parts as one table, in blocks of rows that hold whole people and whole clusters."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import UInt64

from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice
from jaxcov.people.frames import TableBlock, arranged, encode_times, known_waves
from jaxcov.people.register import shuffle
from jaxcov.people.register.clusters import cluster_columns, in_whole_clusters
from jaxcov.people.register.hashing import estimate_distinct, hashes, lowest
from jaxcov.people.register.parts import Part
from jaxcov.people.register.pieces import (
    ArrowColumns,
    Piece,
    PieceLayout,
    layout_of,
    numbers_in_some,
    packed,
    unpacked,
)
from jaxcov.people.register.reader import PartSpan, Reader, cite, merged, spans_of
from jaxcov.people.register.scratch import ScratchFolder
from jaxcov.people.register.stored import from_spills
from jaxcov.people.register.workspace import Workspace
from jaxcov.tables.blocks import Blocks, Whole
from jaxcov.tables.columns import fold
from jaxcov.tables.reading.formats import open_table
from jaxcov.tables.reading.value_labels import Coding, recoded


class _PackedBatch(NamedTuple):
    """One batch of a part, once it is read."""

    piece: Piece
    times: pd.Series | None  # the labels that the codes in its time column stand for
    part: str
    codings: dict[str, Coding]
    columns: ArrowColumns  # its rows, if the register is held in memory
    spill: shuffle.Spill | None = None  # its rows, if not
    sketch: UInt64[np.ndarray, " hashes"] | None = None  # tells how many people a spill holds


class Register:
    """The table that some parts make up. Further columns are read again, into the same blocks."""

    def __init__(
        self,
        name: str,
        parts: list[Part],
        reader: Reader,
        workspace: Workspace,
        notices: list[Notice],
        row_weight: int,
    ) -> None:
        """A row takes `row_weight` times the memory of a row of a panel of one variable."""
        self.name = name
        self.roles = reader.roles
        self.column_names = list(dict.fromkeys(name for part in parts for name in part.columns))
        self._parts = parts
        self._reader = reader
        self._workspace = workspace
        self._notices = notices  # from opening the parts, which the first read hands on
        self._row_weight = row_weight
        unit = "line" if all(part.format == "text" for part in parts) else "row"
        places = partial(cite, [part.file.name for part in parts], unit)
        dating = partial(encode_times, options=reader.options, name=self.roles.time)
        # The first read settles the pattern's waves, and all that follows.
        self.pattern = TableBlock(pd.DataFrame(), dating, places)
        self._n_blocks = 0
        self._n_waves = 0
        self._checksums: list[int] = []

    def is_time(self, name: str) -> bool:
        if not self.roles.wide:
            return fold(name) == fold(self.roles.time)
        first = open_table(self._parts[0].file.path, self._reader.options, self.roles.names)
        table = arranged(first, self.roles, self._reader.options)
        return table.position(name) == table.position(self.roles.time)

    def read(self, names: Sequence[str]) -> tuple[Blocks[TableBlock], list[Notice]]:
        roles = self.roles
        on_disk = self._reader.size is not None
        keys = cluster_columns(roles) if on_disk else []
        wanted = tuple(dict.fromkeys([*names, roles.id, *keys]))
        folder = self._workspace.folder() if on_disk else None
        batches, notices = self._read_alike(wanted, folder)
        batches = self._dated(batches)
        pieces = [batch.piece for batch in batches]
        layout = layout_of(pieces, roles.verbatim, roles.time)
        if folder is None:
            whole = unpacked([batch.columns for batch in batches], pieces, layout)
            blocks: Blocks[TableBlock] = Whole(self.pattern.holding(whole))
        else:
            blocks = self._grouped(batches, layout, folder)
        notices = [*self._notices, *notices]
        self._notices = []
        return blocks.then(partial(TableBlock.only, names=names)), notices

    def _read_alike(
        self, names: tuple[str, ...], folder: ScratchFolder | None
    ) -> tuple[list[_PackedBatch], list[Notice]]:
        """Read all the parts, so that the same cell means the same in each."""
        reader = replace(self._reader, names=names, verbatim=tuple(self.roles.verbatim))
        batches, notices = self._read_all(reader, folder)
        recodings = [doubt for name in names for doubt in _recoded(name, batches)]
        # 01 is the number 1 in a part that has only numbers, but not in a part that has A1 too.
        pieces = [batch.piece for batch in batches]
        mixed = [name for name in names if numbers_in_some(pieces, name)]
        decimal_marks = [reader.options.decimal, *(part.decimal for part in self._parts)]
        if set(mixed) - set(reader.verbatim) and "," not in decimal_marks:
            reader = replace(reader, verbatim=(*reader.verbatim, *mixed))
            batches, notices = self._read_all(reader, folder)
        return batches, vetted([*notices, *recodings], self.roles.accepted)

    def _read_all(
        self, reader: Reader, folder: ScratchFolder | None
    ) -> tuple[list[_PackedBatch], list[Notice]]:
        spans = spans_of(self._parts, None if self.roles.wide else reader.size)
        if folder is None:  # what is to be held in memory is read here, not on a cluster
            results = Workspace().run(partial(_read_span, reader, None), spans, "Reading")
        else:
            work = partial(_read_span, reader, folder.path)
            results = self._workspace.run(work, spans, "Reading")
        batches: list[_PackedBatch] = []
        notices: list[Notice] = []
        for own_batches, own_notices in results:
            batches += own_batches
            notices += own_notices
        if not batches:
            raise JaxcovError("The data has column names but no rows. Check the files.")
        return batches, merged(notices)

    def _dated(self, batches: list[_PackedBatch]) -> list[_PackedBatch]:
        """Give each batch the waves of its periods.

        The calendar comes from all the periods together, since one part alone may leave it open.
        """
        labels = [batch.times for batch in batches if batch.times is not None]
        if not labels:
            return batches
        filled = [own for own in labels if len(own)]  # an empty one would change their type
        every = pd.concat(filled if filled else labels, ignore_index=True)
        calendar, waves, positions = encode_times(every, self._reader.options, self.roles.time)
        self.pattern = replace(self.pattern, dating=partial(known_waves, calendar, waves))
        self._n_waves = len(waves)
        ends = np.cumsum([len(own) for own in labels])
        dated = []
        for batch, own in zip(batches, np.split(positions, ends[:-1]), strict=True):
            wave_of_code = np.append(own, -1).astype(np.int16)
            dated.append(batch._replace(piece=batch.piece._replace(times=wave_of_code)))
        return dated

    def _grouped(
        self, batches: list[_PackedBatch], layout: PieceLayout, folder: ScratchFolder
    ) -> Blocks[TableBlock]:
        """The spilled batches, as blocks of whole people and whole clusters."""
        spills = [batch.spill._replace(piece=batch.piece) for batch in batches if batch.spill]
        if not self._n_blocks:
            sketches = [batch.sketch for batch in batches if batch.sketch is not None]
            n_rows = sum(spill.n_rows for spill in spills)
            n_cells = max(estimate_distinct(sketches) * self._n_waves, n_rows)
            self._n_blocks = math.ceil(n_cells * self._row_weight / self._workspace.block_cells)
        self._require_as_before([int(spill.starts.sum()) for spill in spills])
        rows = from_spills(self._workspace, spills, layout, self._n_blocks, folder)
        if len(rows.loaders) > 1:
            caveat = f" Counts are those of one block of people, out of {len(rows.loaders):,}."
            self.pattern = replace(self.pattern, caveat=caveat)
        return in_whole_clusters(rows, self.pattern, self.roles)

    def _require_as_before(self, checksums: list[int]) -> None:
        """Further columns are matched to the sample by position, so the rows must not change."""
        if not self._checksums:
            self._checksums = checksums
        if checksums != self._checksums:
            raise JaxcovError(
                "The files gave other rows than when they were opened. Read them again."
            )


def _read_span(
    reader: Reader, folder: Path | None, span: PartSpan
) -> tuple[list[_PackedBatch], list[Notice]]:
    """Read one task's share of a part, and with a `folder`, spill each batch there."""
    batches = []
    notices = []
    for number, batch in enumerate(reader.batches(span)):
        notices += batch.notices
        if not len(batch.columns):
            continue
        columns, piece = packed(batch.columns, reader.roles.verbatim)
        made = _PackedBatch(piece, batch.times, span.part.file.name, batch.codings, columns)
        if folder is not None:
            keys = hashes(batch.columns[reader.roles.id])
            path = folder / f"{span.number}-{span.row_groups.start}-{number}"
            spill = shuffle.spill(columns, piece, keys, path)
            made = made._replace(columns={}, spill=spill, sketch=lowest(keys))
        batches.append(made)
    return batches, notices


def _recoded(name: str, batches: list[_PackedBatch]) -> list[Notice]:
    """Doubt a column whose codes stand for one thing in one part, and for another in the next."""
    by_part: dict[str, Coding] = {}
    for batch in batches:
        coding = batch.codings.get(name)
        if coding is None:
            continue
        # A part's batches may each have only some of its values.
        earlier = by_part.get(batch.part, coding)
        kind = coding.kind if coding.kind == earlier.kind else ""
        by_part[batch.part] = Coding(coding.meanings | earlier.meanings, kind)
    return recoded(name, {Path(part).name: coding for part, coding in by_part.items()})
