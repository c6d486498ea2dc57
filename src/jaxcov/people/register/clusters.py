"""From blocks of whole people to blocks of whole clusters."""

from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import UInt64

from jaxcov.errors import JaxcovError, option
from jaxcov.people.frames import TableBlock
from jaxcov.people.register.hashing import cluster_hashes
from jaxcov.tables.blocks import Blocks
from jaxcov.tables.roles import Roles


def cluster_columns(roles: Roles) -> list[str]:
    """The columns that `in_whole_clusters` looks at."""
    if roles.cluster is None:
        return []
    return [roles.id, roles.time, *roles.y, roles.cluster]


def refuse_cluster_rule(roles: Roles) -> None:
    """On disk, a person's block follows from one cluster, which must be known beforehand."""
    if roles.cluster_rule is not None:
        raise JaxcovError(
            f"{option('cluster_rule')} needs the whole panel in memory. Raise {option('memory')}, "
            "or give each person one cluster beforehand."
        )


def in_whole_clusters(
    frames: Blocks[pd.DataFrame], pattern: TableBlock, roles: Roles
) -> Blocks[TableBlock]:
    """Move people between blocks, so that no cluster is parted.

    The new blocks are dated and cited as `pattern` is.
    """
    if roles.cluster is not None:
        keys = partial(_cluster_keys, roles, pattern)
        frames = frames.regrouped(keys, roles.verbatim, "Clustering")
    return frames.then(pattern.holding)


def _cluster_keys(
    roles: Roles, pattern: TableBlock, columns: pd.DataFrame
) -> UInt64[np.ndarray, " rows"]:
    return pattern.holding(columns).checked(partial(cluster_hashes, roles))
