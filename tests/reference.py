"""Slow, literal versions of the models and the moments, which share no code with the package."""

import itertools

import numpy as np
import pandas as pd


class Process:
    """A preset, written as weights on independent shocks. Periods are years."""

    def __init__(self, preset, params, waves, contractions=()):
        self.preset, self.params, self.waves = preset, dict(params), list(waves)
        self.contractions = contractions

    def dated(self, name, period, default=1.0):
        """A value by period. One with no data takes the next wave's."""
        wave = next(w for w in self.waves if w >= period)
        position = self.waves.index(wave)
        tied_last = {("guvenen", "lambda"), ("sty-trend", "var_shock")}
        if self.preset == "permanent-transitory-trend" and name == "var_walk":
            position = min(max(position, 1), len(self.waves) - 2)
        elif (self.preset, name) in tied_last:
            position = min(position, len(self.waves) - 2)
        return self.params.get(f"{name}[{self.waves[position]}]", default)

    def variance(self, name, period, h):
        if self.preset == "sty-cycle" and name == "var_shock":
            regime = "contraction" if period in self.contractions else "expansion"
            return self.params[f"var_shock[{regime}]"]
        powers = sum(self.params.get(f"{name}[h^{j}]", 0) * h**j for j in range(1, 5))
        return self.dated(name, period, self.params.get(name, 0.0)) + powers

    def weights(self, t, entry, cohort):
        """{shock: (its weight in y at t, its variance)}, leaving out alpha and beta."""
        get, found = self.params.get, {}
        p = self.dated("p", t) * get(f"cp[{cohort}]", 1)
        for u in range(entry + 1, t + 1):
            found["walk", u] = (p, self.variance("var_walk", u, u - entry))
        for lag, weight in enumerate([1, get("ma[1]", 0), get("ma[2]", 0)]):
            variance = self.variance("var_transitory", t - lag, max(t - lag - entry, 0))
            found["transitory", t - lag] = (self.dated("phi", t) * weight, variance)
        found["error", t] = (1, get("var_error", 0))
        if self.preset.startswith("ar"):
            return found | self.arma_weights(t, cohort)
        return found | (self.ar_weights(t, entry) if "rho" in self.params else {})

    def arma_weights(self, t, cohort):
        get, first = self.params.get, self.waves[0]
        # The first value is that period's shock and an independent remainder.
        v = {"remainder": 1.0, first: 1.0}
        for u in range(first + 1, t + 1):
            v = {shock: get("rho") * weight for shock, weight in v.items()} | {u: 1.0}
            v[u - 1] += get("theta", 0)
        scale, rest = (
            self.dated("lambda", t) * get(f"ct[{cohort}]", 1),
            get("var_initial") - get("var_shock"),
        )
        return {
            k: (scale * w, rest if k == "remainder" else get("var_shock")) for k, w in v.items()
        }

    def ar_weights(self, t, entry):
        get, found = self.params.get, {}
        start = max(entry, self.waves[0]) if self.preset == "baker-solon" else entry
        for u in range(start, t + 1):
            loading, variance = self.dated("lambda", u), self.variance("var_shock", u, u - entry)
            if u == start and self.preset == "baker-solon":
                loading, variance = 1, get(f"var_initial[cohort={entry}]")
            elif u == start and self.preset == "cht":
                variance /= 1 - get("rho") ** 2
            elif u == start:
                variance = get("var_initial", variance)
            echo = get("theta", 0) * get("rho") ** (t - u - 1) if u < t else 0
            found["persistent", u] = ((get("rho") ** (t - u) + echo) * loading, variance)
        return found

    def covariance(self, s, t, entry, cohort=None):
        get, (at_s, at_t) = self.params.get, (self.weights(u, entry, cohort) for u in (s, t))
        shocks = sum(at_s[k][0] * at_t[k][0] * at_s[k][1] for k in at_s.keys() & at_t.keys())
        cross = get("cov_alpha_beta", 0)
        profile = np.array([[get("var_alpha", 0), cross], [cross, get("var_beta", 0)]])
        scale = self.dated("p", s) * self.dated("p", t) * get(f"cp[{cohort}]", 1) ** 2
        return shocks + scale * np.array([1, s - entry]) @ profile @ np.array([1, t - entry])


def made_up_frame(
    people=150, waves=range(2000, 2008), entries=(1996, 1999, 2002), seed=0, holes=0.15
):
    """An unbalanced long panel from the sty process, with a column for every option."""
    random, rows = np.random.default_rng(seed), []
    for person in range(people):
        entry, alpha, z = entries[person % len(entries)], random.normal(0, 0.3), 0.0
        constant = {"id": person, "cohort": "ab"[person // 7 % 2], "household": person // 2}
        constant |= {"weight": random.uniform(0.5, 2), "region": person % 23}
        for t in range(entry, max(waves) + 1):
            z, x = 0.8 * z + random.normal(0, 0.2), random.normal()
            if t in waves and random.random() > holes:
                y = alpha + z + random.normal(0, 0.2) + 0.1 * x
                rows.append(constant | {"time": t, "h": t - entry, "entry": entry, "x": x, "y": y})
    return pd.DataFrame(rows)


def pairs(frame, by="time", differences=False, cohort=False):
    """A row for each person and pair of dates, labelled by its moment."""
    frame = frame.assign(before=frame.time)
    if differences:
        waves = sorted(frame.time.unique())
        later = frame.assign(time=frame.time.map(dict(itertools.pairwise(waves))))
        both = frame.merge(
            later[["id", "time", "y", "before"]], on=["id", "time"], suffixes=("", "0")
        )
        frame = both.assign(y=both.y - both.y0, before=both.before0)
    both = frame.merge(frame[["id", "time", "y", "before"]], on="id", suffixes=("_s", "_t"))
    both = both[both.time_s <= both.time_t]
    origin = both.entry if by == "experience" else 0
    group = both.entry if by == "entry" else both.cohort if cohort else 0
    return both.assign(group=group, s=both.time_s - origin, t=both.time_t - origin)


def moments_and_influence(paired, weighted=False, raw=False, min_count=2):
    """Values, counts, and psi with a row for each id."""
    values, counts, psi = [], [], []
    for _, rows in paired.groupby(["group", "s", "t"]):
        if len(rows) >= min_count:
            w = rows.weight.to_numpy() if weighted else np.ones(len(rows))
            w, a, b = w / w.sum(), rows.y_s.to_numpy(), rows.y_t.to_numpy()
            products = a * b if raw else (a - w @ a) * (b - w @ b)
            values.append(w @ products / (1 if raw else 1 - w @ w))
            counts.append(len(rows))
            psi.append(pd.Series(w * (products - w @ products), rows.id))
    return np.array(values), np.array(counts), pd.concat(psi, axis=1).fillna(0).sort_index()


def finite_differences(function, point, relative=1e-5):
    point = np.asarray(point, float)
    steps = np.diag(relative * np.where(point == 0, 1, np.abs(point)))
    return np.column_stack(
        [(function(point + h) - function(point - h)) / (2 * h.sum()) for h in steps]
    )


def sty_matrix(p):
    """Over eight periods from entry."""
    alpha, rho, shock, transitory = p
    built_up = shock * np.cumsum(rho ** (2 * np.arange(8)))
    lag = np.abs(np.subtract.outer(range(8), range(8)))
    return (
        alpha + rho**lag * built_up[np.minimum.outer(range(8), range(8))] + transitory * (lag == 0)
    )


def sty_moments(p):
    return sty_matrix(p)[np.triu_indices(8)]
