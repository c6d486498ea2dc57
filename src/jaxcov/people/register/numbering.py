"""Numbering the people, or the clusters, of all blocks in order, a range of labels at a time.

Each block's labels go to a file. They are cut into ranges that fit in memory, and each range is
sorted by itself. A block's ranks are then one slice of each range's file.
"""

import bisect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxcov.people.gathering import label_order
from jaxcov.people.register.scratch import creating, using
from jaxcov.people.register.workspace import Workspace
from jaxcov.tables.blocks import Labels
from jaxcov.tables.columns import natural

_CELLS_A_KEY = 8  # a text label's place in the order takes far more memory than a cell
_BYTES_A_RANK = 8


class _KeyRange(NamedTuple):
    """The keys from `low` up to, but without, `high`. None leaves an end open."""

    low: object
    high: object
    path: Path  # where their ranks are written


def rank_keys(
    workspace: Workspace, loaders: list[Callable[[], Labels]], folder: Path
) -> list[Callable[[], Int[np.ndarray, " labels"]]]:
    """For each loader, which gives sorted keys that no other has, a call that gives their ranks."""
    files = [folder / f"keys-{n}" for n in range(len(loaders))]
    tasks = list(zip(loaders, files, strict=True))
    sizes = list(workspace.run(_save_keys, tasks, "Numbering"))

    # A block is a random sample of the keys, so its quantiles cut all of them evenly.
    n_ranges = sum(sizes) * _CELLS_A_KEY // workspace.block_cells + 1
    sample = _read_keys(files[int(np.argmax(sizes))])
    places = np.unique(np.arange(1, n_ranges) * len(sample) // n_ranges)
    cuts = [None, *sample[places], None]
    ranges = [_KeyRange(cuts[i], cuts[i + 1], folder / f"ranks-{i}") for i in range(len(cuts) - 1)]

    edges = np.array(list(workspace.run(partial(_rank_range, files), ranges, "")))
    paths = [each.path for each in ranges]
    return [partial(_read_ranks, paths, edges[:, n : n + 2]) for n in range(len(files))]


def _save_keys(task: tuple[Callable[[], Labels], Path]) -> int:
    load, path = task
    keys = load()
    with creating(path) as file:
        np.save(file, keys.astype(str) if keys.dtype == object else keys)
    return len(keys)


def _read_keys(path: Path) -> Labels:
    with using(path):
        return np.load(path, mmap_mode="r")


def _rank_range(files: list[Path], wanted: _KeyRange) -> Int[np.ndarray, " blocks+1"]:
    """Write the ranks of one range, block by block. Returns where each block's begin and end."""
    pieces = []
    n_before = 0
    for keys in map(_read_keys, files):
        start = 0 if wanted.low is None else _place(keys, wanted.low)
        stop = len(keys) if wanted.high is None else _place(keys, wanted.high)
        pieces.append(np.array(keys[start:stop]))
        n_before += start
    order = label_order(np.concatenate(pieces))
    ranks = n_before + np.argsort(order)
    with creating(wanted.path) as file:
        file.write(ranks.astype(np.int64).data)
    return np.cumsum([0, *map(len, pieces)])


def _place(keys: Labels, cut: object) -> int:
    """How many of the sorted `keys` come before `cut`."""
    if keys.dtype.kind == "U":
        return bisect.bisect_left(keys, natural(str(cut)), key=natural)
    return int(np.searchsorted(keys, np.asarray(cut)))


def _read_ranks(
    paths: list[Path], spans: Int[np.ndarray, "ranges 2"]
) -> Int[np.ndarray, " labels"]:
    pieces = []
    with using(paths[0]):
        for path, (start, stop) in zip(paths, spans.tolist(), strict=True):
            pieces.append(np.fromfile(path, np.int64, stop - start, offset=_BYTES_A_RANK * start))
    return np.concatenate(pieces)
