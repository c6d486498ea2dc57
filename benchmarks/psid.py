"""The bootstrap of `guvenen` on the PSID, with the first stage redone in each replicate.

Set JAXCOV_PSID to a long CSV file with the columns id, year, exper and logearn. Ours comes from
`ready_newdata.dta` in github.com/JingjieX/Earnings-Estimation, selected as in Guvenen (2009).
"""

import os
import sys

import baseline
import numpy as np
import pandas as pd
from harness import AS_PAPERS, main
from resampling import compare

import jaxcov


def baseline_problem(frame, by):
    y = frame.pivot(index="id", columns="year", values="logearn")
    x = frame.pivot(index="id", columns="year", values="exper").to_numpy()
    waves, y = y.columns.to_numpy(), y.to_numpy()
    first = frame.sort_values("year").groupby("id").first()
    entries, cohort = np.unique(first.year - first.exper, return_inverse=True)
    powers = (x[..., None] / 20) ** np.arange(4)

    def by_cohort(table, people):
        parts = [
            baseline.masked_covariances(table[cohort[people] == c]) for c in range(len(entries))
        ]
        return (np.stack(part) for part in zip(*parts, strict=True))

    _, counts = by_cohort(y, np.arange(len(y)))
    cells = c, s, t = np.nonzero(np.triu(counts) >= (2 if by == "entry" else 1))
    model = baseline.guvenen_model(entries, waves, c, waves[s], waves[t])
    pairs, pair = np.unique(s * len(waves) + t, return_inverse=True)

    def problem(people):
        residuals = y[people]
        for wave in range(len(waves)):
            seen = ~np.isnan(residuals[:, wave])
            design = powers[people[seen], wave]
            residuals[seen, wave] -= design @ np.linalg.lstsq(design, residuals[seen, wave])[0]
        values, counts = (part[cells] for part in by_cohort(residuals, people))
        if by == "entry":
            (kept,) = np.nonzero(counts >= 2)
            return lambda parameters: model(parameters)[kept], values[kept]
        shares = counts / np.bincount(pair, counts)[pair]
        values = baseline.masked_covariances(residuals)[0].take(pairs)
        return lambda parameters: np.bincount(pair, shares * model(parameters)), values

    return problem


def row(frame, panel, by):
    result = jaxcov.fit("guvenen", panel.moments(by=by), **AS_PAPERS)
    names = result.params.index
    lower = np.where(names.isin(["rho", "cov_alpha_beta"]), -np.inf, 0)
    bounded = (lower, 1 + names.str.endswith("]"))
    title = f"PSID bootstrap by {by}, a replicate of {len(result.moments):,} moments"
    options = {"ours": 96, "theirs": 6, "bounded": bounded, "must_reach": 30, "aim": 100}
    return compare(title, result, baseline_problem(frame, by), **options)


def rows():
    if "JAXCOV_PSID" not in os.environ:
        print("Skipping the PSID rows: set JAXCOV_PSID to the data file.", file=sys.stderr)
        return []
    frame = pd.read_csv(os.environ["JAXCOV_PSID"]).dropna(subset=["exper", "logearn"])
    frame = frame[frame.exper >= 0]
    panel = jaxcov.Panel(frame, id="id", time="year", y="logearn", experience="exper")
    panel = panel.residualize("C(year) * (exper + I(exper**2) + I(exper**3))")
    return [row(frame, panel, by) for by in ("entry", "time")]


if __name__ == "__main__":
    main(rows)
