"""No difference between released sums rests on fewer people than the threshold."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from reference import made_up_frame

import jaxcov
from jaxcov.cli import main
from jaxcov.moments.patterns import shared_patterns

NAMES = {"id": "id", "time": "time", "y": "y"}


def with_a_leaver():
    frame = made_up_frame(500, range(2000, 2005), (1990, 1993, 1996), holes=0)
    return frame[(frame.id != 7) | (frame.time < 2004)]


def test_subtracting_counts_and_sums_finds_the_leaver_only_without_suppression(tmp_path):
    frame, path = with_a_leaver(), tmp_path / "m.txt"
    moments = jaxcov.Panel(frame, **NAMES, experience="h").moments(raw_products=True)

    def counts(**options):
        moments.save(path, omega=True, **options)
        return jaxcov.read_moments(path).to_frame()["n"]

    assert np.ptp(counts()) == 1
    assert set(counts(suppress_below=20)) == {499}
    rest = frame[frame.id != 7].pivot(index="id", columns="time", values="y").to_numpy()
    expected = (rest.T @ rest / 499)[np.triu_indices(5)]
    np.testing.assert_allclose(jaxcov.read_moments(path).values, expected, rtol=1e-12)


@pytest.mark.parametrize("by", ["time", "experience", "entry"])
@pytest.mark.parametrize("seed", range(3))
def test_every_combination_of_released_sums_rests_on_enough_people(by, seed):
    """People who are in exactly the same sums cannot be told apart by any arithmetic on them."""
    entries = tuple(range(1990, 2002, {"time": 1, "experience": 3, "entry": 4}[by]))
    frame = made_up_frame(700, range(2000, 2006), entries, seed=seed, holes=0.12)
    panel = jaxcov.Panel(frame, **NAMES, experience="h", cohort="cohort")
    safe = panel.moments(by=by).suppress(15)._set
    people = safe.sample.people
    seen, pools = ~np.isnan(people.y), safe.pools
    s, t = np.searchsorted(people.waves, [pools.s, pools.t])
    member = seen[:, s] & seen[:, t] & (people.entry[:, None] == pools.entry)
    member &= people.cohort[:, None] == pools.cohort
    np.testing.assert_array_equal(member.sum(axis=0), pools.people)
    assert np.unique(member, axis=0, return_counts=True)[1].min() >= 15
    # What is left was really observed, and most of it is left.
    wide = frame.pivot(index="id", columns="time", values="y").loc[people.ids, people.waves]
    np.testing.assert_array_equal(people.y[seen], wide.to_numpy()[seen])
    assert seen.sum() > 0.6 * len(frame)
    (cost,) = (notice.message for notice in safe.notices if notice.code == "suppressed")
    assert f"{len(frame) - seen.sum():,} of {len(frame):,} observations" in cost


def test_rare_patterns_shrink_to_a_common_one_or_pool_whichever_keeps_more():
    def kept(people):
        seen = np.arange(8) < np.array(list(people))[:, None]
        return shared_patterns(seen, np.array(list(people.values())), 20).sum(axis=1).tolist()

    assert kept({8: 100, 7: 15, 6: 30, 2: 6}) == [8, 6, 6, 0]
    assert kept({8: 100, 7: 15, 5: 15, 2: 30}) == [8, 5, 5, 2]


def test_merged_entries_keep_averages_of_experience_exact():
    frame = made_up_frame(100, range(2000, 2005), tuple(range(1975, 2000)), holes=0)
    moments = jaxcov.Panel(frame, **NAMES, experience="h").moments()
    coarse = moments.suppress(20)
    assert len(coarse._set.pools) == 15 * 2 < len(moments._set.pools)
    exact, merged = (jaxcov.models.ar_growth().moment_function(m) for m in (moments, coarse))
    point = np.linspace(0.5, 1, len(exact.names))
    np.testing.assert_allclose(jax.jit(merged)(point), jax.jit(exact)(point), rtol=1e-5)


def test_entry_cohorts_too_small_to_stand_alone_are_merged():
    frame = made_up_frame(120, range(2000, 2004), tuple(range(1988, 2000)), holes=0)
    safe = jaxcov.Panel(frame, **NAMES, experience="h").moments(by="experience").suppress(15)
    assert safe.n_people == 120
    assert set(safe._set.pools.entry) == {1989, 1992, 1995, 1998}


def test_the_first_stage_is_run_again_on_those_who_are_left():
    frame = with_a_leaver()
    safe, plain = (
        jaxcov.Panel(rows, **NAMES).residualize("C(time) + x").moments(raw_products=True)
        for rows in (frame, frame[frame.id != 7])
    )
    np.testing.assert_allclose(safe.suppress(20).values, plain.values, rtol=1e-10)
    np.testing.assert_allclose(safe.suppress(20).omega(), plain.suppress(20).omega(), rtol=1e-8)


def test_a_selection_survives_suppression():
    moments = jaxcov.Panel(with_a_leaver(), **NAMES).moments().select(lambda m: m.lag != 2)
    columns = ["s", "t"]
    assert moments.suppress(20).to_frame()[columns].equals(moments.to_frame()[columns])


@pytest.mark.expects("suppressed")
def test_every_export_is_of_the_same_people(tmp_path):
    """Else two of them differ by a person, whose earnings follow by subtraction."""
    frame = made_up_frame(700, range(2000, 2006), tuple(range(1985, 2002)), holes=0.03)
    panel = jaxcov.Panel(frame, **NAMES, experience="h")
    options = [{"by": by} for by in ("time", "experience", "entry")] + [{"differences": True}]
    exports = [panel.moments(**each).suppress(20)._set for each in options]
    seen = [each.sample.people for each in exports]
    seen += [panel.describe(1, by=by, suppress_below=20)._first.people for by in ("time", "cohort")]
    assert seen[0].outline.n_observations < panel.n_observations
    for people in seen[1:]:
        np.testing.assert_array_equal(people.y, seen[0].y)
        np.testing.assert_array_equal(people.entry, seen[0].entry)
    assert len({each.trimmed_sample for each in exports}) == 1
    assert panel.moments().suppress(21)._set.trimmed_sample != exports[0].trimmed_sample


def test_a_balanced_panel_loses_nobody_with_or_without_experience():
    for experience in (None, "exper"):
        panel = jaxcov.read_panel("example:wagepan", experience=experience)
        np.testing.assert_allclose(panel.moments().suppress(20).values, panel.moments().values)


def test_saved_files_show_neither_a_small_cohort_nor_a_wave_of_one(tmp_path, capsys):
    frame = made_up_frame(307, range(2000, 2005), (2000,), holes=0)
    frame["cohort"] = np.where(frame.id < 300, "many", "rare")
    frame = pd.concat([frame, frame.head(1).assign(time=2017)])
    frame.to_csv(tmp_path / "p.csv", index=False)
    flags = f"{tmp_path}/p.csv --id id --time time --y y --cohort cohort --suppress-below 20"
    assert main(f"moments {flags} --out {tmp_path}/m.txt".split()) == 0
    assert "36 of 1,536 observations" in capsys.readouterr().out
    assert main(f"fit {flags} --model sty --out {tmp_path}/out".split()) == 0
    assert "7 of 307 people" in " ".join(capsys.readouterr().out.split())
    saved = json.loads((tmp_path / "out/result.json").read_text())
    assert saved["n_people"] == 300
    for name in ("m.txt", "out/result.json", "out/report.html"):
        text = (tmp_path / name).read_text()
        assert not any(word in text for word in ("of 307", "1,536", '"rare"', '"2017"', "to 2017"))
