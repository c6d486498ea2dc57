"""A made-up register, from raw spells to its statistics, a fit and a folder for release.

    python examples/register_statistics.py [FOLDER]

Log earnings have a fixed effect, an AR(1) and noise. People change employers in mid-year, hold
second jobs, and have years with no work. The noise has a larger variance in the year of a move.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
from scipy.signal import lfilter

import jaxcov
from jaxcov.cli import main as command

RECIPE = Path(__file__).with_name("register_spells.toml")
TRUTH = {"var_alpha": 0.1, "rho": 0.9, "var_shock": 0.02, "var_transitory": 0.04}
MOVES = 0.15  # the probabilities, in each year
SECOND_JOBS = 0.1
NO_WORK = 0.01
FIRST_YEAR = 2005
OLDEST = 45  # in the first year. The youngest are then 25
PEOPLE_A_FIRM = 20


def made_up_pay(random, people, years):
    """Each person's year of birth, sex, moves and pay. Pay is 0 in a year with no work."""
    born = FIRST_YEAR - random.choice([25, 35, OLDEST], (people, 1))
    female = random.integers(2, size=(people, 1))
    first_age = FIRST_YEAR - born
    moves = random.random((people, years)) < MOVES

    # The AR(1) starts from 0 before age 25, so it has run for some years by the first.
    shocks = random.normal(0, TRUTH["var_shock"] ** 0.5, (people, years))
    rho = TRUTH["rho"]
    shocks[:, :1] *= ((1 - rho ** (2 * (first_age - 24))) / (1 - rho**2)) ** 0.5
    persistent = lfilter([1], [1, -rho], shocks)
    alpha = random.normal(0, TRUTH["var_alpha"] ** 0.5, (people, 1))
    variance = TRUTH["var_transitory"] * np.where(moves, 3, 1) / (1 + 2 * MOVES)
    y = 10.3 + 0.01 * (first_age + np.arange(years)) - 0.2 * female
    y += alpha + persistent + random.normal(0, variance**0.5)
    return born, female, moves, np.exp(y) * (random.random(y.shape) > NO_WORK)


def write_spells(folder, people, years, first_id=0):
    """A folder for each year, with a row for each job."""
    random = np.random.default_rng(first_id)
    born, female, moves, pay = made_up_pay(random, people, years)
    n_firms = people // PEOPLE_A_FIRM
    firm = (random.integers(n_firms, size=(people, 1)) + 7 * moves.cumsum(axis=1)) % n_firms
    year = np.broadcast_to(FIRST_YEAR + np.arange(years), pay.shape)
    opening = (year - 1970).astype("datetime64[Y]").astype("datetime64[D]")
    closing = (year - 1969).astype("datetime64[Y]").astype("datetime64[D]") - 1
    notice = random.integers(30, 150, pay.shape) * moves  # days with the old employer
    on_the_side = 0.1 * (random.random(pay.shape) < SECOND_JOBS)

    # The main job, the one that a mover leaves, and a second job.
    shares = np.stack([1 - notice / 365 - on_the_side, notice / 365, on_the_side])
    columns = {
        "person": first_id + np.arange(people)[:, None],
        "firm": np.stack([firm, firm - 7, firm + 1]) % n_firms,
        "begin": np.stack([opening + notice, opening, opening + 120]),
        "end": np.stack([closing, opening + notice - 1, opening + 300]),
        "pay": (pay * shares).round(2),
        "born": born,
        "female": female,
        "year": year,
    }
    is_job = columns["pay"] > 0
    table = pa.table({k: np.broadcast_to(v, is_job.shape)[is_job] for k, v in columns.items()})
    ds.write_dataset(
        table,
        folder,
        format="parquet",
        partitioning=["year"],
        partitioning_flavor="hive",
        basename_template=f"part-{first_id}-{{i}}.parquet",
        existing_data_behavior="overwrite_or_ignore",
    )


def main(folder, small=False):
    folder = Path(folder)
    write_spells(folder / "spells", people=12_000 if small else 100_000, years=10)
    command(["prepare", str(shutil.copy(RECIPE, folder))])
    panel = jaxcov.read_panel(
        folder / "panel.parquet", id="person", time="time", y="y", experience="experience"
    )
    residuals = panel.residualize("C(female) * C(age)")

    inequality = panel.describe(facts=["p50", "gini", "top_1"], by=["time", "female"])
    risk = residuals.describe(
        facts=["sd_arc[1]", "p90_p10_change[5]", "future_rank_permanent[5]"],
        by="permanent_rank",
        ranks=[20, 80, 99],
        zeros="pay == 0",
    )
    movers = residuals.describe(facts="var_change[1]", by="changed(firm)")
    result = jaxcov.fit("sty", residuals)
    print(inequality, risk, movers, result.summary(), sep="\n\n")

    checked = jaxcov.release(
        residuals,
        folder / "release",
        facts="grid",
        by=["time", "female"],
        zeros="pay == 0",
        model="sty",
        employer="firm",
        dominance=(2, 0.85),
    )
    print(f"\n{checked.to_string(index=False)}")
    return movers, result, checked


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(sys.argv[1] if sys.argv[1:] else temporary)
