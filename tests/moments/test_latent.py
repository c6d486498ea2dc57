"""Covariances and first stages of censored earnings, against the latent earnings' own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcov
from jaxcov import JaxcovError
from jaxcov.api.moments import set_of
from jaxcov.api.panel import people_of
from jaxcov.moments.atoms import deal
from jaxcov.moments.empirical import compute_moments
from jaxcov.moments.first_stage import unit_scores
from jaxcov.moments.protection import protect
from jaxcov.moments.statistic import Statistic
from jaxcov.moments.views import redrawn
from jaxcov.people.entry_bands import EntryBands
from jaxcov.people.histories import Histories

TRUTH = {"var_alpha": 0.1, "var_walk": 0.01, "var_transitory": 0.004}
MODEL = jaxcov.models.permanent_transitory(ma=0)
CONTROLS = "C(year) + educ + h"


def draw(n, years=5, *, seed=0, share=0.3, entries=6, gaps=0.1, households=False):
    """A fixed effect, a random walk from entry and a little noise, about a mean with controls."""
    rng = np.random.default_rng(seed)
    family = np.arange(n) // 2
    h = 4 * rng.integers(0, entries, n)[:, None] + np.arange(years)
    steps = rng.normal(0, TRUTH["var_walk"] ** 0.5, (n, years))
    steps[:, 0] *= np.sqrt(h[:, 0])
    alpha = rng.normal(0, TRUTH["var_alpha"] ** 0.5, n)
    educ = rng.integers(0, 2, n)
    if households:
        alpha = alpha[family]
        educ = educ[family]
    noise = rng.normal(0, TRUTH["var_transitory"] ** 0.5, (n, years))
    latent = 10 + 0.015 * h + (0.3 * educ + alpha)[:, None] + steps.cumsum(axis=1) + noise
    frame = pd.DataFrame(
        {"id": np.arange(n).repeat(years), "year": np.tile(range(years), n) + 2000}
    )
    frame = frame.assign(h=h.ravel(), educ=educ.repeat(years), family=family.repeat(years))
    frame["latent"] = latent.ravel() + 0.02 * (frame["year"] - 2000)
    frame["cap"] = np.quantile(latent, 1 - share) + 0.02 * (frame["year"] - 2000)
    frame["y"] = np.minimum(frame["latent"], frame["cap"])
    frame["weight"] = rng.uniform(0.3, 2, n).repeat(years)
    frame["yearly"] = frame["weight"] * rng.uniform(0.5, 1.5, len(frame))
    return frame[rng.random(len(frame)) >= gaps].reset_index(drop=True)


def panel_of(frame, y="y", controls=None, **options):
    options.setdefault("ceiling", "cap" if y == "y" else None)
    panel = jaxcov.Panel(frame, id="id", time="year", y=y, experience="h", **options)
    return panel if controls is None else panel.residualize(controls)


@pytest.fixture(scope="module")
def large():
    return draw(20_000)


@pytest.fixture(scope="module")
def small():
    return draw(1500, 4, households=True)


KINDS = [
    {},
    {"by": "experience"},
    {"by": "entry"},
    {"differences": True},
    {"differences": True, "by": "entry", "span": 2},
    {"raw_products": True},
]


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("weights", [{}, {"period_weight": "yearly"}], ids=str)
def test_the_moments_are_those_of_the_latent_earnings(large, kind, weights):
    found = panel_of(large, "y", CONTROLS, **weights).moments(**kind)
    latent = panel_of(large, "latent", CONTROLS, **weights).moments(**kind)
    pd.testing.assert_frame_equal(*(m.to_frame().drop(columns="value") for m in (found, latent)))
    # The two share most of their sampling error, and censoring adds under a standard error.
    gaps = (found.values - latent.values) / found.std_errors
    assert np.sqrt(np.mean(gaps**2)) < 0.9
    assert 1.05 < np.median(found.std_errors / latent.std_errors) < 1.5


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_one_censored_value_leaves_the_other_moments_exactly_as_they_were(small, kind):
    last = small["year"] == 2003
    one = small.assign(cap=small["latent"].where(small.index == small.index[last][0]))
    found = panel_of(one, "latent", ceiling="cap", person_weight="weight").moments(**kind)
    usual = panel_of(small, "latent", person_weight="weight").moments(**kind)
    untouched = set_of(usual).pools.t < 2003
    untouched = np.bincount(set_of(usual).pools.moment, ~untouched) == 0
    if kind.get("by") != "experience":
        assert untouched.any()
    np.testing.assert_allclose(found.values[untouched], usual.values[untouched], atol=1e-9)
    np.testing.assert_allclose(found.std_errors[untouched], usual.std_errors[untouched], rtol=1e-6)
    assert np.abs((found.values - usual.values) / usual.std_errors).max() < 0.5


def test_a_variance_is_the_tobit_model_s():
    frame = draw(4000, 2, entries=1, gaps=0)
    first = frame[frame["year"] == 2000]

    def loss(theta):
        law = stats.norm(*theta)
        return -np.where(
            first["y"] < first["cap"], law.logpdf(first["y"]), law.logsf(first["y"])
        ).sum()

    _, std = optimize.minimize(loss, [10, 0.4], method="Nelder-Mead", tol=1e-9).x
    assert panel_of(frame).moments().values[0] == pytest.approx(std**2, rel=1e-3)


def test_the_first_stage_is_that_of_the_latent_earnings(large):
    found = panel_of(large, "y", CONTROLS).first_stage().set_index("term")
    latent = panel_of(large, "latent", CONTROLS).first_stage().set_index("term")
    assert ((found["estimate"] - latent["estimate"]).abs() < 1.5 * found["std_error"]).all()
    slopes = found.loc[["educ", "h"]]
    assert (np.abs(slopes["estimate"] - [0.3, 0.015]) < 3 * slopes["std_error"]).all()


@pytest.mark.parametrize("differences", [False, True])
def test_each_cluster_s_influence_is_the_derivative_by_its_weight(differences):
    """All is fitted again, so this checks that the bands' estimates can be taken as known."""
    frame = draw(6000, 3, entries=2, gaps=0, households=True)
    # With no experience in it, the first stage leaves the bands' means to differ.
    options = {"controls": "C(year) + educ", "cluster": "family", "person_weight": "weight"}

    def values(scale):
        panel = panel_of(frame.assign(weight=frame["weight"] * scale), **options)
        return np.append(
            panel.moments(differences=differences).values, panel.first_stage()["estimate"]
        )

    panel = panel_of(frame, **options)
    moments = set_of(panel.moments(differences=differences))
    influence = moments.influence.scores(np.eye(len(moments)))
    shifts = moments.influence.correction.shifts(unit_scores(people_of(panel)).toarray())
    influence = np.hstack([influence, shifts.T])
    size = np.linalg.norm(influence, axis=0)
    # Two directions: at random, and where the first stage matters most.
    for direction in (np.random.default_rng(0).normal(size=3000), shifts[-1] / shifts[-1].std()):
        step = 1e-3 * direction[frame["family"]]
        derivative = (values(1 + step) - values(1 - step)) / 2e-3
        np.testing.assert_allclose(
            direction @ influence / size, derivative / size, atol=0.05, rtol=0.02
        )


def test_a_replicate_is_near_the_estimate_from_its_copies():
    frame = draw(20_000, 3)
    moments = set_of(panel_of(frame, "y", CONTROLS).moments(differences=True))
    counts = np.random.default_rng(0).poisson(1, moments.n_units).astype(np.uint8)
    replicate = moments.remeasured(redrawn(moments.people, counts)).values
    person, _ = pd.factorize(frame["id"])
    copies = frame.loc[frame.index.repeat(counts[person])]
    copies["id"] = 100 * copies["id"] + copies.groupby(level=0).cumcount()
    refitted = panel_of(copies, "y", CONTROLS).moments(differences=True)
    assert (np.abs(replicate - refitted.values) < 0.25 * refitted.std_errors).all()
    assert (np.abs(moments.values - refitted.values) > 0.5 * refitted.std_errors).any()


def test_the_quick_sums_are_those_of_the_blocks(small):
    moments = set_of(panel_of(small, person_weight="weight").moments(by="experience"))
    statistic = moments.influence.statistic
    by_blocks = statistic.finish(Statistic.add_up(statistic, moments.people))
    np.testing.assert_allclose(by_blocks, moments.values, rtol=1e-9)


def test_a_second_variable_need_not_be_censored(large):
    rng = np.random.default_rng(1)
    both = large.assign(c=5 - 0.5 * large["latent"] + rng.normal(0, 0.2, len(large)))
    found = panel_of(both, ["y", "c"], "educ + h", ceiling=["cap", "inf"]).moments()
    latent = panel_of(both, ["latent", "c"], "educ + h").moments()
    assert (np.abs(found.values - latent.values) < 2 * found.std_errors).all()


def test_a_panel_on_disk_gives_the_same(small, tmp_path, monkeypatch):
    for year, rows in small.groupby("year"):
        rows.to_parquet(tmp_path / f"{year}.parquet")
    options = {"ceiling": "cap", "controls": CONTROLS, "cluster": "family"}
    with monkeypatch.context() as patch:
        patch.setenv("JAXCOV_MEMORY_GB", "0.001")
        on_disk = jaxcov.read_panel(
            tmp_path, id="id", time="year", y="y", experience="h", **options
        )
    assert not isinstance(people_of(on_disk), Histories)
    in_memory = panel_of(small, **options)
    pd.testing.assert_frame_equal(on_disk.first_stage(), in_memory.first_stage(), rtol=1e-6)
    found, expected = (panel.moments(by="entry") for panel in (on_disk, in_memory))
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-6)
    np.testing.assert_allclose(found.std_errors, expected.std_errors, rtol=1e-5)


def test_a_suppressed_file_holds_latent_moments_and_says_so(large, tmp_path):
    # The last wave has three people, so it goes, and the first stage is fitted again.
    panel = panel_of(large.query("year < 2004 or id < 3"), "y", CONTROLS)
    moments = panel.where("year < 2004").moments(differences=True)
    panel.moments(differences=True).save(tmp_path / "moments.txt", suppress_below=10, omega=True)
    read = jaxcov.read_moments(tmp_path / "moments.txt")
    assert (np.abs(read.values - moments.values) < 0.5 * moments.std_errors).all()
    np.testing.assert_allclose(read.std_errors, moments.std_errors, rtol=0.2)
    assert "latent" in [notice.code for notice in set_of(read).notices]


def test_no_released_sum_rests_on_a_few_exact_values():
    least = 10
    everyone = people_of(panel_of(draw(3000, 4, entries=3, share=0.5)))

    def fewest_exact(people, *rows):
        seen = ~np.isnan(people.y)
        groups = [people.entry, *seen.T, *rows]
        exact = pd.DataFrame(seen & ~people.censored).groupby(groups).sum().to_numpy()
        return exact[exact > 0].min()

    counting_people = protect(replace(everyone, censored=None), least)
    kept = protect(everyone, least)
    assert fewest_exact(everyone) < least <= fewest_exact(kept)
    assert kept.outline.n_observations > 0.9 * counting_people.outline.n_observations
    rows = deal(kept, least, 10**4)(kept)
    assert len(set(rows)) > 20
    assert fewest_exact(kept, rows) >= least


def test_few_people_in_many_entry_cohorts_have_finite_moments():
    frame = draw(150, 8, entries=10, gaps=0.4, share=0.2)
    found = panel_of(frame, "y", CONTROLS).moments(by="entry")
    latent = panel_of(frame, "latent", CONTROLS).moments(by="entry")
    assert np.isfinite(found.std_errors).all()
    assert found.values.mean() == pytest.approx(latent.values.mean(), rel=0.15)


def test_earnings_that_repeat_exactly_have_changes_of_no_variance():
    """A spell's wage fills each of its quarters, so two dates may be correlated perfectly."""
    frame = draw(3000, 3, gaps=0)
    for column in ("y", "cap"):
        frame.loc[frame["year"] == 2001, column] = frame[column][frame["year"] == 2000].to_numpy()
    values = panel_of(frame).moments(differences=True).values
    assert values == pytest.approx([0, 0, 2 * (0.01 + 0.004)], abs=0.002)
    assert abs(values[0]) < 1e-5


def test_the_test_for_a_break_is_of_the_latent_variances(large):
    later = large["year"] >= 2003
    jumping = large.assign(latent=large["latent"] + later * np.sin(large["id"]) / 3)
    found, latent = (
        panel_of(jumping, "latent", CONTROLS, ceiling=ceiling).variance_break(2003, degree=1)
        for ceiling in ("cap", None)
    )
    assert found.estimate == pytest.approx(latent.estimate, abs=2 * found.std_error)
    assert latent.std_error < found.std_error < 0.1 * latent.estimate


def test_bands_keep_large_cohorts_apart_and_join_small_ones():
    counts = {(0, entry): 300 for entry in range(30)} | {(1, 0): 900, (2, 0): 40, (3, 0): 60}
    cohort, entry = np.array(list(counts)).T
    band = EntryBands.of(counts).of_people(cohort, entry)
    assert np.bincount(band, list(counts.values()))[:-2].min() >= 900
    assert band[-4:].tolist() == [8, 9, 10, 10]


def test_a_group_with_hardly_an_exact_value_is_refused(small):
    blind = small.assign(cap=small["cap"] - 2 * (small["year"] == 2002) + small["id"] / 1e4)
    with pytest.raises(JaxcovError, match=r"In 2002, over 95%"):
        compute_moments(people_of(panel_of(blind, "latent", ceiling="cap")))


@pytest.mark.parametrize(
    "use",
    [
        lambda panel: jaxcov.fit(MODEL, panel, method="ml"),
        lambda panel: jaxcov.fit(MODEL, panel, method="gibbs"),
        lambda panel: jaxcov.fit(MODEL, panel, method="nuts"),
        lambda panel: jaxcov.fit(MODEL, panel, method="smm"),
        lambda panel: jaxcov.fit(MODEL, panel.moments(), method="smm"),
        lambda panel: jaxcov.montecarlo(MODEL, TRUTH, like=panel, replicates=2),
        lambda panel: panel.describe(),
        lambda panel: panel.mean_profile(),
    ],
)
def test_what_would_take_a_ceiling_for_a_value_refuses(small, use):
    with pytest.raises(JaxcovError, match="can't allow for values that are censored"):
        use(panel_of(small))


def test_a_simulated_copy_is_of_latent_earnings_and_says_so(small):
    copy = jaxcov.simulate(MODEL, TRUTH, like=panel_of(small))
    assert "not_censored" in [notice.code for notice in copy.notices]
    assert "ceiling" not in copy.to_frame()


@pytest.mark.slow
def test_a_default_fit_recovers_the_hard_case_and_its_bootstraps_agree():
    panel = panel_of(draw(20_000, 8, entries=1, gaps=0), "y", "C(year) + educ")
    result = jaxcov.fit(MODEL, panel.moments(), weights="model-optimal")
    assert result.params.to_dict() == pytest.approx(TRUTH, rel=0.1)
    assert "latent earnings" in str(result)
    with pytest.raises(JaxcovError, match="censored"):
        result.smoothed()
    # In so small a sample, the bound at 0 would narrow the draws of the transitory variance.
    moments = panel_of(draw(3000, 4), "y", CONTROLS).moments()
    result = jaxcov.fit(MODEL, moments, unconstrained=True)
    for blocks in (None, 50):
        spread = result.bootstrap(150, blocks=blocks).draws[list(TRUTH)].std()
        np.testing.assert_allclose(spread, result.std_errors, rtol=0.25)


@pytest.mark.slow
@pytest.mark.longest
def test_intervals_for_the_moments_and_the_first_stage_cover():
    covered = []
    for seed in range(100):
        frame = draw(3000, 3, seed=seed, entries=3, households=True)
        panel = panel_of(frame, "y", CONTROLS, cluster="family", person_weight="weight")
        stage = panel.first_stage().iloc[-2:]
        of_stage = (stage["estimate"] - [0.3, 0.015]) / stage["std_error"]
        changes = panel.moments(differences=True)
        of_changes = (changes.values - [0.018, -0.004, 0.018]) / changes.std_errors
        levels = panel.moments(by="entry")
        table = levels.to_frame()
        truth = 0.1 + 0.01 * (table["s"] - table["group"]) + 0.004 * (table["lag"] == 0)
        of_levels = (levels.values - truth) / levels.std_errors
        covered.append([np.mean(np.abs(z) < 1.96) for z in (of_stage, of_changes, of_levels)])
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 3, abs=0.035)
