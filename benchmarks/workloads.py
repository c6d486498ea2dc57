"""Made-up register data, drawn in NumPy from Hoffmann's process with plausible values."""

import numpy as np
import pandas as pd

FIRST_YEAR = 1975
SHOCK_POLYNOMIAL = [8e-3, -3e-4, 9e-6, -1e-7, 4e-10]


def register_cohorts(people, quarters=116, entry_every=4, seed=0, missing=0.05):
    """Yield each cohort's entry quarter and its people x quarters table, with some missing."""
    random = np.random.default_rng(seed)
    years = np.maximum(np.arange(quarters) // 4 - 1, 0)
    p, loading = 1 + 0.006 * years + 0.02 * np.sin(years), 1 + 0.1 * np.sin(years / 2)
    entries = range(0, quarters, entry_every)
    for entry in entries:
        n, h = people // len(entries), np.arange(quarters - entry)
        alpha, beta = random.multivariate_normal([0, 0], [[0.02, -6e-5], [-6e-5, 2e-6]], n).T
        walk, z, noise = random.standard_normal((3, len(h), n))
        walk[0] = 0
        variance = np.where(h > 0, np.polyval(SHOCK_POLYNOMIAL[::-1], np.minimum(h, 115)), 0.08)
        z *= (loading[entry:] * np.sqrt(variance))[:, None]
        for age in h[1:]:
            z[age] += 0.88 * z[age - 1]
        permanent = alpha + beta * h[:, None] + np.sqrt(5e-4) * walk.cumsum(axis=0)
        y = p[entry:, None] * permanent + z + np.sqrt(0.004) * noise
        y[1:][random.random(y[1:].shape) < missing] = np.nan
        yield entry, y.T


def quarter_labels(quarters):
    return [f"{FIRST_YEAR + q // 4}Q{q % 4 + 1}" for q in range(quarters)]


def register_tables(people, quarters=116, entry_every=4, missing=0.05):
    """Long tables with the columns id, time, experience and y, each beside its rows' years."""
    import pyarrow as pa

    labels, first_id = pa.array(quarter_labels(quarters)), 0
    for entry, y in register_cohorts(people, quarters, entry_every, missing=missing):
        person, h = (a.astype(np.int32) for a in np.nonzero(~np.isnan(y)))
        time = pa.DictionaryArray.from_arrays(h + entry, labels)
        columns = {"id": person + first_id, "time": time, "experience": h, "y": y[person, h]}
        yield pa.table(columns), FIRST_YEAR + (h + entry) // 4
        first_id += len(y)


def write_register(path, people, quarters=116, entry_every=4, by_year=False):
    """One Parquet file or, `by_year`, a folder with one for each year."""
    import pyarrow.parquet as pq

    writers = {}
    for table, years in register_tables(people, quarters, entry_every):
        parts = {path: table}
        if by_year:
            parts = {
                path / f"{year}.parquet": table.filter(years == year) for year in np.unique(years)
            }
        for file, part in parts.items():
            if file not in writers:
                writers[file] = pq.ParquetWriter(file, part.schema)
            writers[file].write_table(part)
    for writer in writers.values():
        writer.close()


def register_moments(people, seed):
    """A table of `group`, `s`, `t` and `value`, in quarters from 0."""
    from baseline import masked_covariances

    parts = []
    for entry, y in register_cohorts(people, seed=seed):
        s, t = np.triu_indices(y.shape[1])
        value = masked_covariances(y)[0][s, t]
        parts.append(pd.DataFrame({"group": entry, "s": s + entry, "t": t + entry, "value": value}))
    return pd.concat(parts, ignore_index=True)


# Kaplan, Moll and Violante (2018), Table 3.
KMV_TARGETS = {"var": 0.7, "var_change[1]": 0.23, "var_change[4]": 0.46}
KMV_TARGETS |= {"kurt_change[1]": 17.8, "kurt_change[4]": 11.6}
KMV_TARGETS |= {"within_10[1]": 0.54, "within_20[1]": 0.71, "within_50[1]": 0.86}
