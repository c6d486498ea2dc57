"""One cluster for each person, from family ids that change."""

import numpy as np
from jaxtyping import Int


def settled(rule: str, families: Int[np.ndarray, "people waves"]) -> Int[np.ndarray, " people"]:
    """Each person's cluster under `rule`, from their family in each wave. -1 stands for none.

    Under "first" it is their first family. Under "linked" it is all who ever share a family with
    them, or with someone who does, and clusters are numbered by their first person.
    """
    n_people, n_waves = families.shape
    known = families >= 0
    if rule == "first":
        return families[np.arange(n_people), known.argmax(axis=1)]
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    # Surveys number their families anew in each wave, so a home is a family in one wave.
    person, wave = np.nonzero(known)
    homes, home = np.unique(families[known] * np.int64(n_waves) + wave, return_inverse=True)
    # The graph's nodes are the people and then the homes, and each person links to their homes.
    n_nodes = n_people + len(homes)
    links = coo_array((np.ones(len(person)), (person, n_people + home)), (n_nodes, n_nodes))
    _, component = connected_components(links, directed=False)
    return np.where(known.any(axis=1), component[:n_people], -1)
