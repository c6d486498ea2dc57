"""The folder for an output checker: its counts, and what a reader could work out from it."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from drawn import long, panel

import jaxcov
from jaxcov.cli import main
from jaxcov.facts.complements import with_complements


def workers(people=1200, periods=4):
    random = np.random.default_rng(0)
    y = random.normal(3, 0.4, (people, 1)) + random.normal(0, 0.2, (people, periods))
    frame = long(y=y)
    return frame.assign(firm=frame.id % 40, sex=frame.id % 2, region=frame.id // 300)


FRAME = workers()


def released(frame, folder, **options):
    jaxcov.release(panel(frame, "y"), folder, **options)
    return pd.read_csv(folder / "facts.csv")


@pytest.mark.parametrize("shape", [(6,), (4, 5), (3, 2, 6), (2, 3, 3, 2)])
def test_no_mix_of_margins_and_shown_cells_is_of_small_cells_alone(shape):
    """Unless the margins give it by themselves. Each subset of the axes is a margin."""
    random = np.random.default_rng(0)
    cells = np.indices(shape).reshape(len(shape), -1)
    margins = [np.ones(cells.shape[1], bool)]
    for kept in itertools.chain(
        *(itertools.combinations(range(len(shape)), k) for k in range(1, len(shape)))
    ):
        place = np.ravel_multi_index(cells[list(kept)], np.array(shape)[list(kept)])
        margins += [place == each for each in np.unique(place)]

    def n_of_small_cells(known, is_large):
        """The dimension of the known combinations that have no large cell."""
        return np.linalg.matrix_rank(known) - np.linalg.matrix_rank(known[:, is_large])

    n_shown = 0
    for _ in range(25):
        size = random.choice([0, 3, 50, 90], shape, p=[0.05, 0.1, 0.45, 0.4])
        is_small = size == 3
        shown = ~with_complements(is_small, size, is_small).ravel()
        is_large = size.ravel() > 3
        known = 1.0 * np.array(margins) * (size.ravel() > 0)
        with_table = np.vstack([known, np.diag(1.0 * shown * is_large)])
        assert not (shown & is_small.ravel()).any()
        assert n_of_small_cells(with_table, is_large) == n_of_small_cells(known, is_large)
        n_shown += (shown & is_large).sum()
    assert n_shown > 5 * np.prod(shape)


def test_a_lone_small_cell_costs_a_rectangle():
    size = np.full((5, 6), 100)
    size[1, 2] = 3
    size[np.ix_([1, 3], [4])] = size[3, 2] = 30
    hidden = with_complements(size == 3, size, size == 3)
    assert np.argwhere(hidden).tolist() == [[1, 2], [1, 4], [3, 2], [3, 4]]


def test_those_with_no_group_do_not_follow_from_the_pooled_fact(tmp_path):
    frame = FRAME.assign(region=FRAME.region.mask(FRAME.id == 0))
    assert released(frame, tmp_path, facts="mean", by="region")["region"].tolist() == [1, 2, 3]


def test_a_lone_leaver_does_not_follow_from_levels_and_changes(tmp_path):
    """Forty people leave, which the trim allows, but only one of them is of the first region."""
    leaves = (FRAME.id == 0) | FRAME.id.between(300, 338)
    frame = FRAME[~leaves | (FRAME.time < 2002)]
    asked = {"facts": ["mean", "mean_change[1]"], "by": ["time", "region"]}
    inside = panel(frame, "y").describe(**asked).tidy().set_index(["time", "region", "fact"])
    sums = inside["value"] * inside["n"]
    his = sums[2001, 0, "mean"] + sums[2001, 0, "mean_change[1]"] - sums[2002, 0, "mean"]
    assert his == pytest.approx(frame.y[1])

    table = released(frame, tmp_path, **asked)
    assert (table["fact"] == "mean").sum() == 16
    changes = table[table["fact"] != "mean"].groupby("time")["region"].agg(list)
    assert 0 not in changes[2001]
    assert len(changes[2001]) == 2  # and another goes with it, or the year's mean would tell

    # Nor does it follow from adding up the sexes, in each of which many people change groups.
    mixed = frame.assign(sex=np.random.default_rng(0).integers(2, size=len(frame)))
    table = released(mixed, tmp_path, facts="mean_change[1]", by=["time", "region", "sex"])
    assert len(table)
    assert table.query("time == 2001 and region == 0").empty


def test_percentiles_tell_only_the_means_of_bands(tmp_path):
    names = [f"p{per_cent}" for per_cent in (1, 2.5, 10, 50, 50.01, 90, 99.9)]
    asked = {"facts": names, "by": "time", "suppress_below": 20}
    shown = panel(FRAME, "y").describe(**asked).tidy().query("time == 2001").set_index("fact")
    means = np.sort(FRAME.y[FRAME.time == 2001]).reshape(60, 20).mean(axis=1)
    assert list(shown.index) == names[1:-1]
    shares = shown.index.str[1:].astype(float) / 100
    np.testing.assert_allclose(shown["value"], np.interp(shares, (np.arange(60) + 0.5) / 60, means))


def test_counts_are_those_of_the_data(tmp_path):
    asked = {"facts": ["mean", "top_10", "top_1"], "by": ["time", "sex"], "employer": "firm"}
    table = released(FRAME, tmp_path, **asked, moments_by="time").set_index("fact")
    assert "top_1" not in table.index  # six people
    assert (table.loc["mean", ["n", "smallest_count", "employers"]] == [600, 600, 20]).all(
        axis=None
    )
    assert table.loc["top_10", "smallest_count"].between(20, 22).all()
    moments = pd.read_csv(tmp_path / "moments.csv")
    assert (moments[["n", "employers"]] == [1200, 40]).all(axis=None)
    np.testing.assert_allclose(
        jaxcov.read_moments(tmp_path / "moments.txt").values, moments["value"]
    )
    exact = FRAME.groupby(["time", "sex"]).y.mean().to_numpy()
    np.testing.assert_allclose(table.loc["mean", "value"], exact.round(3))


def test_a_group_with_two_employers_is_withheld_with_a_complement(tmp_path):
    frame = FRAME.assign(firm=FRAME.firm.where(FRAME.region != 2, 100 + FRAME.id % 2))
    assert len(released(frame, tmp_path, facts="mean", by="region")) == 4
    table = released(frame, tmp_path, facts="mean", by="region", employer="firm")
    assert len(table) == 2
    assert 2 not in table["region"].tolist()
    assert (
        len(released(frame, tmp_path, facts="mean", by="region", employer="firm", min_employers=2))
        == 4
    )


def test_movers_to_one_employer_are_withheld(tmp_path):
    moves = (FRAME.id < 100) & (FRAME.time > 2001)
    frame = FRAME.assign(firm=FRAME.firm.mask(moves, 99))
    asked = {"facts": "mean_change[1]", "by": "changed(firm)"}
    assert len(released(frame, tmp_path, **asked)) == 2
    with pytest.raises(jaxcov.JaxcovError, match="Nothing passes"):
        released(frame, tmp_path, **asked, employer="firm")


def test_one_person_who_dominates_the_top_is_not_released(tmp_path):
    """The rule is on earnings themselves, though a first stage hides their size."""
    frame = FRAME.assign(star=1 * (FRAME.id == 0))
    frame.loc[0, "y"] = 9.5
    data = panel(frame, "y", accept="stray_value").residualize("C(time)")
    asked = {"facts": ["mean", "top_5"], "by": "time", "moments_by": "time"}
    jaxcov.release(data, tmp_path, **asked, dominance=(1, 0.5))
    table = pd.read_csv(tmp_path / "facts.csv").groupby("fact")["time"].agg(list)
    assert table.to_dict() == {"mean": [2000, 2001, 2002, 2003], "top_5": [2001, 2002, 2003]}
    jaxcov.release(data, tmp_path, **asked, dominance=(1, 0.2))
    assert pd.read_csv(tmp_path / "moments.csv")["s"].min() == 2001
    assert jaxcov.read_moments(tmp_path / "moments.txt").std_errors.shape == (6,)


def test_no_bin_of_a_density_is_small_or_follows_from_the_rest(tmp_path):
    released(FRAME, tmp_path, facts="mean_change[1]", by="sex", densities=True)
    bins = pd.read_csv(tmp_path / "densities.csv")
    change = FRAME.groupby("id").y.diff().shift(-1)
    width = bins["at"].diff().abs().min().round(6)
    place = (change / width).round() * width
    hidden = FRAME[change.notna()].assign(at=place.round(6)).merge(bins, how="left")
    people = hidden.groupby(["sex", "at"]).agg(n=("id", "nunique"), value=("value", "first"))
    assert people["n"][people["value"].notna()].min() >= 20
    largest_hidden = people["n"][people["value"].isna()].groupby("sex").max()
    assert (largest_hidden >= 20).all()


def test_covariances_alone_count_the_employers_of_each_cohort(tmp_path):
    frame = FRAME.assign(firm=FRAME.firm.where(FRAME.region != 2, 100))
    data = panel(frame, "y", cohort="region")
    jaxcov.release(data, tmp_path, facts="none", moments_by="time", employer="firm")
    moments = pd.read_csv(tmp_path / "moments.csv")
    assert moments.groupby("group")["employers"].min().to_dict() == {0: 40, 1: 40, 3: 40}
    assert not (tmp_path / "facts.csv").exists()


def test_the_command_fits_the_file_that_it_releases(tmp_path, capsys):
    flags = f"example:wagepan --experience exper --by time --model sty --out {tmp_path} --json"
    assert main(["release", *flags.split()]) == 0
    assert min(row["smallest_count"] for row in json.loads(capsys.readouterr().out)["files"]) >= 20
    outside = jaxcov.fit("sty", jaxcov.read_moments(tmp_path / "moments.txt"))
    estimates = pd.read_csv(tmp_path / "estimates.csv", index_col=0)
    np.testing.assert_allclose(estimates["estimate"][outside.params.index], outside.params)
    assert "at least 20" in (tmp_path / "README.txt").read_text()

    assert main(["release", "example:wagepan", "--out", str(tmp_path)]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"README.txt", "facts.csv", "written.json"}
    (tmp_path / "people.csv").write_text("mine")
    assert main(["release", "example:wagepan", "--out", str(tmp_path)]) == 2
    assert "people.csv, which would go out unchecked" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"suppress_below": 2}, "at least 3"),
        ({"min_employers": 5}, "employer="),
        ({"dominance": (2, 85)}, "below 1"),
        ({"dominance": 0.85}, "below 1"),
        ({"employer": "firm", "moments_by": "entry"}, "only for the levels"),
        ({"facts": "none"}, "With no facts"),
        ({"by": "id % 600", "facts": "mean"}, "Nothing passes"),
    ],
)
def test_refusals_write_nothing(tmp_path, options, words):
    with pytest.raises(jaxcov.JaxcovError, match=words):
        jaxcov.release(panel(FRAME, "y"), tmp_path, **options)
    assert not list(tmp_path.iterdir())
