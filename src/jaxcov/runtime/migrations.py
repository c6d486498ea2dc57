"""All that is known about the checkpoints of earlier releases. Their files are never rewritten.

- Releases 1 and 2 recorded no release, had other defaults, and stored other tests.
- An earlier generator gave other simulated people for a seed. A study's replicates are independent
  and have the same distribution under either, so old and new ones count alike. Simulated moments
  compare points on the same random numbers, so there the two must not meet.

A chunk's job is told by the names of its rows.
"""

import json
from collections.abc import Callable, Collection
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcov.errors import JaxcovError, Notice, announce, listing, option
from jaxcov.files import PathLike, as_path
from jaxcov.runtime.checkpoint import (
    GENERATOR,
    MANIFEST,
    Checkpoint,
    OtherInputsError,
    StoredChunk,
    stored_chunks,
)

# A study's defaults: today's, and those of releases 1 and 2.
_DEFAULTS: dict[str, tuple[object, object]] = {
    "se": ("robust", "sandwich"),
    "intervals": ("score", "wald"),
    "admissible": (True, False),
}
_RAN_OFF = 5  # the status that release 1 stored for a normalised loading that wanted to be 0


def open_checkpoint(folder: PathLike, inputs: str, code: str = "") -> Checkpoint:
    """Open a `Checkpoint`. If a changed default may be why it is refused, say so."""
    try:
        return Checkpoint(folder, inputs, code)
    except OtherInputsError as error:
        if _inputs_under_earlier_defaults(folder) is None:
            raise
        then = option("admissible", False)
        message = f"{error} It is from an earlier release, whose default was {then}."
        raise JaxcovError(message) from None


def _inputs_under_earlier_defaults(folder: PathLike) -> str | None:
    """Return a checkpoint's fingerprint, if it is from release 1 or 2."""
    try:
        stored = json.loads((as_path(folder) / MANIFEST).read_text(encoding="utf-8"))
        return None if "release" in stored else stored["inputs"]
    except (OSError, ValueError, KeyError, TypeError):  # `Checkpoint` says what is wrong
        return None


def options_as_begun(
    folder: PathLike, given: object, fingerprint_with: Callable[[dict[str, Any]], str]
) -> tuple[dict[str, Any], list[Notice]]:
    """Find the earlier defaults under which a study was begun, so that it goes on under them.

    `given` has today's options as attributes, and `fingerprint_with` changes some of them.
    """
    stored = _inputs_under_earlier_defaults(folder)
    if stored is None:
        return {}, []
    earlier = [
        (name, then) for name, (now, then) in _DEFAULTS.items() if getattr(given, name) == now
    ]
    for count in range(1, len(earlier) + 1):
        for changed in combinations(earlier, count):
            if fingerprint_with(dict(changed)) == stored:
                options = listing(option(name, value) for name, value in changed)
                message = (
                    "The checkpoint is from an earlier release, so the study goes on with "
                    f"{options}. For today's defaults, use a new folder."
                )
                return dict(changed), [Notice("earlier_checkpoint", message)]
    return {}, []


def usable(chunks: list[StoredChunk], folder: Path, replicates: int) -> list[StoredChunk]:
    """Keep the stored replicates that a job can use today. The others are run again."""
    old_points = [chunk for chunk in chunks if "asked" in chunk.rows and _has_old_draws(chunk)]
    if not old_points:
        return [_with_values(chunk) for chunk in chunks if not _has_old_scores(chunk)]
    # A round of simulated moments is kept whole or not at all, and so are those of the search.
    is_whole = len(_numbers_in(old_points, replicates)) == replicates
    if is_whole and _search_had_ended(folder.parent):
        return old_points
    return [chunk for chunk in chunks if not _has_old_draws(chunk)]


def repeatable(chunks: list[StoredChunk]) -> list[StoredChunk]:
    """Keep the chunks that would come out the same again, by which a user's code is checked."""
    kept = [chunk for chunk in chunks if not _has_old_draws(chunk)]
    if chunks and not kept:
        message = (
            "The checkpoint is from an earlier release, so it cannot be checked against your own "
            "component. If you have edited that since, use a new checkpoint folder."
        )
        announce([Notice("earlier_checkpoint", message)])
    return kept


def _holds(chunk: StoredChunk, field: str) -> bool:
    """Tell whether a study's chunk has this field for any of its fits."""
    return any(name.endswith(f".{field}") for name in chunk.rows)


def _numbers_in(chunks: list[StoredChunk], replicates: int) -> set[int]:
    return {number for chunk in chunks for number in chunk.numbers.tolist() if number < replicates}


def _has_old_draws(chunk: StoredChunk) -> bool:
    """A bootstrap draws no simulated people, and its draws have never changed."""
    is_simulated = "asked" in chunk.rows or _holds(chunk, "status") or _holds(chunk, "table")
    return is_simulated and chunk.generator != GENERATOR


def _has_old_scores(chunk: StoredChunk) -> bool:
    """Release 2 stored the statistics of another score test, which give no interval today."""
    return _holds(chunk, "score")


def _with_values(chunk: StoredChunk) -> StoredChunk:
    """Leave out the bootstrap replicates that ran off, if release 1 kept no values for them."""
    if "x" not in chunk.rows:
        return chunk
    is_empty = (chunk.rows["status"] == _RAN_OFF) & np.isnan(chunk.rows["x"]).any(axis=1)
    return chunk.only(~is_empty)


def _search_had_ended(fit_folder: Path) -> bool:
    """A point's last column is its stream of random numbers, which is 0 until the search ends."""
    for folder in fit_folder.glob("round-*"):
        for chunk in stored_chunks(folder):
            if _has_old_draws(chunk) and chunk.rows["asked"][:, -1].any():
                return True
    return False


class Inherited(NamedTuple):
    """What one job of a study has from earlier releases."""

    old_draws: set[int]  # the numbers of those replicates
    untested: int  # how many have errors, but no test of the model

    @classmethod
    def of(cls, folder: Path | None, replicates: int) -> "Inherited":
        if folder is None:
            return cls(set(), 0)
        chunks = usable(list(stored_chunks(folder)), folder, replicates)
        old = [chunk for chunk in chunks if _has_old_draws(chunk)]
        untested = [
            chunk
            for chunk in chunks
            if _holds(chunk, "factor")
            and not (_holds(chunk, "weighted") or _holds(chunk, "misfit"))
        ]
        return cls(_numbers_in(old, replicates), len(_numbers_in(untested, replicates)))

    def test_notices(self, shown: Collection[str], asked: Collection[str]) -> list[Notice]:
        """Explain why one fit's tests are not those that were `asked` for."""
        if "newey" in shown and "newey" not in asked:
            message = "A checkpoint from release 1 holds only Newey's test, shown as newey."
            return [Notice("earlier_checkpoint", message)]
        if "overidentification" in shown and self.untested:
            message = (
                f"A checkpoint from release 1 holds {self.untested:,} replicates with no test."
            )
            return [Notice("earlier_checkpoint", message, warning=False)]
        return []


def draw_notices(methods: list[Inherited]) -> list[Notice]:
    """Say which replicates have old draws, among methods that are meant to see the same panels."""
    in_any = set.union(*(method.old_draws for method in methods))
    in_all = set.intersection(*(method.old_draws for method in methods))
    notices = []
    if in_any:
        message = (
            f"{len(in_any):,} replicates are from an earlier release, with other random numbers. "
            "They count like the rest, but simulate does not give their panels."
        )
        notices.append(Notice("earlier_checkpoint", message, warning=False))
    if in_any != in_all:
        message = (
            f"In {len(in_any - in_all):,} replicates the methods saw different panels, because an "
            "earlier release ran only some of them. Each method's statistics are right. To compare "
            "methods replicate by replicate, use a new checkpoint folder."
        )
        notices.append(Notice("earlier_checkpoint", message))
    return notices
