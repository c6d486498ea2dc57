"""The columns that describe a person: the cohort, the cluster and the sampling weight."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxcov.errors import JaxcovError, Notice, option
from jaxcov.people.families import settled
from jaxcov.people.grid import RowGrid, constant_codes
from jaxcov.people.histories import Histories
from jaxcov.people.sample import TableSample, leave_out
from jaxcov.people.screening import ColumnProfile, screen_numbers
from jaxcov.tables.blocks import Labels, Remark
from jaxcov.tables.columns import encode, label, numbers, place
from jaxcov.tables.roles import Roles
from jaxcov.tables.similar import similar_categories, similar_clusters

_Coded = tuple[Int[np.ndarray, " people"], Labels]  # each person's position among some labels


def with_person_columns(
    histories: Histories,
    columns: pd.DataFrame,
    roles: Roles,
    grid: RowGrid,
    keep: Bool[np.ndarray, "people columns"],
    remarks: list[Remark],
) -> TableSample:
    """Add the cohort, cluster and weight to a block's histories.

    People who lack one are cleared from `keep`, and counted in `remarks`.
    """
    reader = _PersonColumnReader(grid, keep, histories.variables.counted, remarks)
    clusters = None
    if roles.cohort is not None:
        cohort, labels = reader.constant(columns[roles.cohort], "cohort")
        histories = replace(histories, cohort=cohort, cohort_labels=tuple(map(label, labels)))
    if roles.cluster is not None:
        if roles.cluster_rule is None:
            cluster, clusters = reader.constant(columns[roles.cluster], "cluster")
        else:
            cluster, clusters = reader.cluster_by_rule(columns[roles.cluster], roles.cluster_rule)
        histories = replace(histories, cluster=cluster)
    if roles.person_weight is not None:
        histories = replace(histories, weight=reader.person_weights(columns[roles.person_weight]))
    if roles.period_weight is not None:
        histories = replace(histories, weight=reader.period_weights(columns[roles.period_weight]))
    return TableSample(histories, grid.rows, clusters)


@dataclass(frozen=True, eq=False)
class _PersonColumnReader:
    """Reads such columns for one block, and keeps count of the observations that they rule out."""

    grid: RowGrid
    keep: Bool[np.ndarray, "people columns"]
    noun: str  # what is counted
    remarks: list[Remark]

    def constant(self, column: pd.Series, role: str) -> _Coded:
        """Each person's one value. A column that changes within a person is refused."""
        name = str(column.name)
        codes, labels = encode(column)
        similar = similar_clusters if role == "cluster" else similar_categories
        self.remarks.append(similar(labels, name))
        by_wave = self.grid.spread(codes, -1)
        by_person = constant_codes(by_wave, self.keep, self.grid.ids, labels, name, role)
        self._leave_out(by_person[:, None] < 0, f"of people with no {name!r}")
        return by_person, labels

    def cluster_by_rule(self, column: pd.Series, rule: str) -> _Coded:
        """One cluster for each person, from a column that may change."""
        name = str(column.name)
        codes, labels = encode(column)
        self.remarks.append(similar_clusters(labels, name))
        by_person = settled(rule, np.where(self.keep, self.grid.spread(codes, -1), -1))
        if rule == "linked":  # these clusters are new, and have only numbers
            labels = np.arange(len(by_person))
        sizes = np.bincount(by_person[by_person >= 0])
        self.remarks.append(Remark(partial(_rule_in_words, name, rule), sizes))
        self._leave_out(by_person[:, None] < 0, f"of people with no {name!r}")
        return by_person, labels

    def person_weights(self, column: pd.Series) -> Float[np.ndarray, " people"]:
        codes, distinct = self.constant(pd.Series(_weights(column), name=column.name), "weight")
        weight = np.append(distinct, np.nan)[codes]
        self._leave_out(weight[:, None] == 0, "of people with a weight of 0")
        self._screen(np.broadcast_to(weight[:, None], self.keep.shape), str(column.name))
        return weight

    def period_weights(self, column: pd.Series) -> Float[np.ndarray, "people columns"]:
        weight = np.nan_to_num(self.grid.spread(_weights(column)))
        self._leave_out(weight == 0, f"whose {column.name!r} is 0 or missing")
        self._screen(weight, str(column.name))
        return weight

    def _leave_out(self, unwanted: Bool[np.ndarray, "people _"], reason: str) -> None:
        self.remarks.append(leave_out(self.keep, unwanted, reason, self.noun))

    def _screen(self, weight: Float[np.ndarray, "people columns"], name: str) -> None:
        profile = ColumnProfile.of(weight[self.keep])
        self.remarks.append(Remark(partial(screen_numbers, name=name), profile))


def _weights(column: pd.Series) -> Float[np.ndarray, " rows"]:
    """A column of weights as numbers. A negative one is refused."""
    values = numbers(column)
    negative = values < 0
    if negative.any():
        first = int(negative.argmax())
        as_missing = option("missing", f"{column.name}={values[first]:.10g}")
        raise JaxcovError(
            f"Column {column.name!r} has a negative weight in {place(column, first)}. Weights "
            f"must be 0 or more. If it means missing, pass {as_missing}."
        )
    return values


def _rule_in_words(name: str, rule: str, sizes: Int[np.ndarray, " clusters"]) -> list[Notice]:
    if rule == "first":
        how = f"Each person's cluster is their first {name!r}"
    else:
        how = (
            f"People who ever share {name!r} in a wave, or are linked by others who do, are a "
            "cluster"
        )
    message = (
        f"{how}. The largest of {np.count_nonzero(sizes):,} has {sizes.max(initial=0):,} people."
    )
    return [Notice("cluster_rule", message, warning=False)]
