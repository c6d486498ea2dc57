"""`describe` on a million people in 30 years, against reading them from one Parquet file.

Both run on one core.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Limit, main, timed

import jaxcov


def rows(people=1_000_000, years=30):
    random = np.random.default_rng(0)
    y = random.normal(0, 0.15, (people, years)).cumsum(axis=1) + 0.2 * random.standard_t(
        5, (people, years)
    )
    person, year = np.indices(y.shape, np.int32).reshape(2, -1)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "panel.parquet")
        pd.DataFrame({"id": person, "year": 1990 + year, "y": y.ravel()}).to_parquet(path)
        reading, panel = timed(lambda: jaxcov.read_panel(path, id="id", time="year", y="y"))
        describing, facts = timed(lambda: panel.describe().to_dict()["facts"])
    np.testing.assert_allclose(facts["var_change[5]"], np.var(y[:, 5:] - y[:, :-5]), rtol=1e-9)
    name = f"`describe`, {people:,} people in {years} years: time over reading them"
    return [Limit(name, describing / reading, 3, f"{describing:.1f} s against {reading:.1f} s")]


if __name__ == "__main__":
    main(rows)
