"""Many parts as one table, in blocks of rows that hold whole people and whole clusters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcov.data.blocks import Blocks, Whole
from jaxcov.data.columns import fold
from jaxcov.data.frames import Dating, Frame, arranged, encode_times, known_waves
from jaxcov.data.reading.formats import open_table
from jaxcov.data.reading.value_labels import Coding, recoded
from jaxcov.data.register import shuffle
from jaxcov.data.register.hashing import cluster_hashes, estimate_distinct, hashes, lowest
from jaxcov.data.register.parts import Part
from jaxcov.data.register.pieces import (
    Piece,
    PieceLayout,
    layout_of,
    numbers_in_some,
    packed,
    unpacked,
)
from jaxcov.data.register.reader import PartSpan, Reader, cite, merged, spans_of
from jaxcov.data.register.scratch import ScratchFolder
from jaxcov.data.register.stored import Stored
from jaxcov.data.register.workspace import Workspace
from jaxcov.data.roles import Roles
from jaxcov.doubts import vetted
from jaxcov.errors import JaxcovError, Notice
from jaxcov.runtime.memory import require_memory

_BYTES_A_ROW = 100


class _Read(NamedTuple):
    """One batch. Its rows are in a `Spill`, or in `Columns` if the register is held in memory."""

    rows: Any
    piece: Piece
    times: pd.Series | None
    sketch: np.ndarray | None
    part: str
    codings: dict[str, Coding]


class Register:
    """The parts are read again for any further columns, and fall into the same blocks."""

    def __init__(
        self, parts: list[Part], reader: Reader, workspace: Workspace, notices: list[Notice]
    ) -> None:
        self.roles = reader.roles
        self._parts, self._reader, self._workspace = parts, reader, workspace
        self._notices = notices
        # Settled by the first read.
        self._dating: Dating = partial(encode_times, options=reader.options, name=self.roles.time)
        self._n_blocks = 0
        self._n_waves = 0
        self._checksums: list[int] = []

    def is_time(self, name: str) -> bool:
        if not self.roles.wide:
            return fold(name) == fold(self.roles.time)
        first = open_table(self._parts[0].file.path, self._reader.options, self.roles.names)
        return arranged(first, self.roles, self._reader.options).position(name) == 0

    def read(self, names: Sequence[str]) -> tuple[Blocks[Frame], list[Notice]]:
        roles, on_disk = self.roles, self._reader.size is not None
        keys = [
            roles.id,
            *([roles.time, *roles.y, roles.cluster] if roles.cluster and on_disk else []),
        ]
        wanted = tuple(dict.fromkeys([*names, *keys]))
        reader = replace(self._reader, names=wanted, verbatim=tuple(roles.verbatim))
        folder = self._workspace.folder() if on_disk else None
        reads, notices = self._read_all(reader, folder)
        recodings = [doubt for name in wanted for doubt in _recoded(name, reads)]
        # 01 is the number 1 in a part that has only numbers, but not in a part that has A1 too.
        mixed = [name for name in wanted if numbers_in_some([r.piece for r in reads], name)]
        commas = "," in (reader.options.decimal, *(part.decimal for part in self._parts))
        if set(mixed) - set(reader.verbatim) and not commas:
            reader = replace(reader, verbatim=(*reader.verbatim, *mixed))
            reads, notices = self._read_all(reader, folder)
        notices = vetted([*notices, *recodings], roles.accepted)
        pieces = self._dated(reads)
        layout = layout_of(pieces, roles.verbatim, roles.time)
        notices, self._notices = [*self._notices, *notices], []
        if folder is None:
            blocks: Blocks[Frame] = Whole(
                self._framing("")(unpacked([r.rows for r in reads], pieces, layout))
            )
            return blocks.then(partial(_only, names)), notices
        if not self._n_blocks:
            people = estimate_distinct([r.sketch for r in reads if r.sketch is not None])
            cells = max(people * self._n_waves, sum(int(r.rows.starts[-1]) for r in reads))
            cells *= len(roles.y)
            self._n_blocks = math.ceil(cells / self._workspace.block_cells)
        self._require_as_before([int(read.rows.starts.sum()) for read in reads])
        spills = [r.rows._replace(piece=piece) for r, piece in zip(reads, pieces, strict=True)]
        stored = self._grouped(spills, layout, folder)
        if roles.cluster is not None:
            folder = self._workspace.folder()
            tasks = [(load, folder.path / str(n)) for n, load in stored.loaders.items()]
            spills = list(self._workspace.run(partial(_by_cluster, roles), tasks, "Clustering"))
            stored = self._grouped(spills, layout, folder)
        return stored.then(partial(_only, names)), notices

    def _read_all(
        self, reader: Reader, folder: ScratchFolder | None
    ) -> tuple[list[_Read], list[Notice]]:
        spans = spans_of(self._parts, None if self.roles.wide else reader.size)
        # What is to be held in memory is read here, not on a cluster.
        workspace = self._workspace if folder else Workspace(None, None)
        work = partial(_read_span, reader, folder.path if folder else None)
        found = list(workspace.run(work, spans, "Reading"))
        reads = [read for each, _ in found for read in each]
        if not reads:
            raise JaxcovError("The data has column names but no rows. Check the files.")
        return reads, merged(notice for _, notices in found for notice in notices)

    def _require_as_before(self, checksums: list[int]) -> None:
        """Further columns are matched to the sample by position."""
        self._checksums = self._checksums or checksums
        if checksums != self._checksums:
            raise JaxcovError(
                "The files gave other rows than when they were opened. Read them again."
            )

    def _dated(self, reads: list[_Read]) -> list[Piece]:
        """The calendar comes from all the periods together. One part alone may leave it open."""
        times = [read.times for read in reads if read.times is not None]
        if not times:
            return [read.piece for read in reads]
        every = pd.concat([each for each in times if len(each)] or times, ignore_index=True)
        calendar, waves, positions = encode_times(every, self._reader.options, self.roles.time)
        self._dating, self._n_waves = partial(known_waves, calendar, waves), len(waves)
        lookups = np.split(positions, np.cumsum([len(each) for each in times])[:-1])
        return [
            read.piece._replace(times=np.append(lookup, -1).astype(np.int16))
            for read, lookup in zip(reads, lookups, strict=True)
        ]

    def _grouped(
        self, spills: list[shuffle.Spill], layout: PieceLayout, folder: ScratchFolder
    ) -> Stored[Frame]:
        cuts = shuffle.even_cuts(spills, self._n_blocks)
        largest = int(np.max(sum(np.diff(each.starts[cuts]).astype(np.int64) for each in spills)))
        require_memory(
            _BYTES_A_ROW * largest,
            f"A block holds whole people and whole clusters, and one of {largest:,} rows",
            "Check the ids, use smaller clusters",
        )
        found = shuffle.loaders(spills, cuts, layout)
        caveat = f" Counts are those of one block of people, out of {len(found):,}."
        rows = Stored(self._workspace, dict(enumerate(found)), (folder,))
        return rows.then(self._framing(caveat if len(found) > 1 else ""))

    def _framing(self, caveat: str) -> Callable[[pd.DataFrame], Frame]:
        unit = "line" if all(part.format == "text" for part in self._parts) else "row"
        places = partial(cite, [part.file.name for part in self._parts], unit)
        return partial(Frame, dating=self._dating, cite=places, caveat=caveat)


def _read_span(
    reader: Reader, folder: Path | None, span: PartSpan
) -> tuple[list[_Read], list[Notice]]:
    reads, notices = [], []
    for i, batch in enumerate(reader.batches(span)):
        notices += batch.notices
        if not len(batch.columns):
            continue
        columns, piece = packed(batch.columns, reader.roles.verbatim)
        about = span.part.file.name, batch.codings
        if folder is None:
            reads.append(_Read(columns, piece, batch.times, None, *about))
        else:
            keys = hashes(batch.columns[reader.roles.id])
            path = folder / f"{span.number}-{span.row_groups.start}-{i}"
            spill = shuffle.spill(columns, piece, keys, path)
            reads.append(_Read(spill, piece, batch.times, lowest(keys), *about))
    return reads, notices


def _recoded(name: str, reads: list[_Read]) -> list[Notice]:
    by_part: dict[str, Coding] = {}
    for read in reads:
        if (coding := read.codings.get(name)) is not None:
            # A part's batches may each have only some of its values.
            earlier = by_part.get(read.part, coding)
            kind = coding.kind if coding.kind == earlier.kind else ""
            by_part[read.part] = Coding(coding.meanings | earlier.meanings, kind)
    return recoded(name, {Path(part).name: coding for part, coding in by_part.items()})


def _by_cluster(roles: Roles, task: tuple[Callable[[], Frame], Path]) -> shuffle.Spill:
    frame = task[0]()
    keys = frame.checked(partial(cluster_hashes, roles))
    return shuffle.spill(*packed(frame.columns, roles.verbatim), keys, task[1])


def _only(names: Sequence[str], frame: Frame) -> Frame:
    return replace(frame, columns=frame.columns[list(dict.fromkeys(names))])
