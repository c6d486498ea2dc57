"""Blocks of histories put together as the one panel that they are."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int, Shaped

from jaxcov.people.histories import FirstStage, Histories
from jaxcov.tables.blocks import Labels
from jaxcov.tables.columns import natural

# The fields of `Histories` that have a row for each person.
_BY_PERSON = ("ids", "y", "entry", "delays", "experience", "cohort", "weight", "censored")

_Places = list[Int[np.ndarray, " people"]]  # for each block, its people's rows in the whole


def label_order(labels: Labels) -> Int[np.ndarray, " labels"]:
    """The order in which a panel holds its ids or its clusters."""
    if labels.dtype.kind in "iuf":
        return np.argsort(labels)
    keys = [natural(text) for text in labels.tolist()]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), np.int64)


def gathered(blocks: list[Histories]) -> Histories:
    """All the people of these blocks, sorted by id."""
    order = label_order(np.concatenate([block.ids for block in blocks]))
    ends = np.cumsum([len(block.ids) for block in blocks])
    places = np.split(np.argsort(order), ends[:-1])
    first = blocks[0]
    whole = replace(first, cluster_labels=None, units=None)
    for name in _BY_PERSON:
        if getattr(first, name) is not None:
            joined = _joined([getattr(block, name) for block in blocks], places)
            whole = replace(whole, **{name: joined})  # type: ignore[arg-type]
    if first.covariates is not None:
        paths = [block.covariates.values for block in blocks if block.covariates]
        whole = replace(whole, covariates=replace(first.covariates, values=_joined(paths, places)))
    if first.cluster is not None:
        # A block numbers its clusters from 0, and `units` has their numbers in the panel.
        clusters = [np.asarray(block.units)[block.cluster] for block in blocks]
        whole = replace(whole, cluster=_joined(clusters, places))
    if first.first_stage is not None:
        whole = replace(whole, first_stage=_joined_first_stage(blocks, places))
    return whole


def _joined(
    pieces: list[Shaped[np.ndarray, "some ..."]], places: _Places
) -> Shaped[np.ndarray, "people ..."]:
    n_people = sum(map(len, places))
    dtype = np.result_type(*{piece.dtype for piece in pieces})
    whole = np.empty((n_people, *pieces[0].shape[1:]), dtype)
    for place, piece in zip(places, pieces, strict=True):
        whole[place] = piece
    return whole


def _joined_first_stage(blocks: list[Histories], places: _Places) -> FirstStage:
    """The first stage, with the rows of all the designs in the people's new order."""
    from scipy import sparse

    stages = [block.first_stage for block in blocks if block.first_stage is not None]
    n_observations = np.concatenate([(~np.isnan(block.y)).sum(axis=1) for block in blocks])
    person_of_row = np.concatenate(places).repeat(n_observations)
    design = sparse.vstack([stage.design for stage in stages], format="csr")
    return replace(stages[0], design=design[np.argsort(person_of_row, kind="stable")])
