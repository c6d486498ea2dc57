"""The sampling variance in a suppressed file: that it shows no history, and that it is right."""

import json

import numpy as np
import pandas as pd
import pytest
from reference import made_up_frame
from scipy.linalg import null_space
from scipy.stats import ortho_group

import jaxcov
from jaxcov.moments.atoms import deal

NAMES = {"id": "id", "time": "time", "y": "y"}
WAVES, LEAST = range(2000, 2006), 20


def panel_of(y, entry, **options):
    frame = pd.DataFrame(y, columns=list(WAVES)).rename_axis("id").assign(entry=entry)
    frame = frame.reset_index().melt(["id", "entry"], var_name="time", value_name="y")
    frame = frame.assign(h=frame.time - frame.entry, home=frame.id // 2).astype({"h": float})
    return jaxcov.Panel(frame, **NAMES, experience="h", **options)


def histories(people, seed=0):
    random = np.random.default_rng(seed)
    y = random.normal(size=(people, 1)) + random.standard_t(8, (people, len(WAVES)))
    return y, 1990 + np.arange(people) % 3


def released(panel, path, **options):
    panel.moments(**options).save(path, suppress_below=LEAST, omega=True)
    return jaxcov.read_moments(path)


@pytest.mark.parametrize(("by", "cluster"), [("time", None), ("entry", None), ("time", "home")])
def test_other_histories_give_the_same_file(tmp_path, by, cluster):
    """So no method at all can tell from the file which histories were the real ones."""
    y, entry = histories(1200)
    panel = panel_of(y, entry, cluster=cluster)
    row = deal(panel._histories, LEAST, 10**4)(panel._histories)
    turned = y.copy()
    for atom in (
        pd.DataFrame({"row": row, "entry": entry}).groupby(["row", "entry"]).indices.values()
    ):
        assert len(atom) >= LEAST
        across = null_space(np.ones((1, len(atom))))
        rotation = ortho_group.rvs(len(atom) - 1, random_state=0)
        turned[atom] = y[atom].mean(axis=0) + across @ rotation @ across.T @ y[atom]
    assert abs(np.corrcoef(y.ravel(), turned.ravel())[0, 1]) < 0.2
    other = panel_of(turned, entry, cluster=cluster)
    real, fake = (released(each, tmp_path / "m.txt", by=by) for each in (panel, other))
    np.testing.assert_allclose(fake.values, real.values, rtol=1e-9)
    np.testing.assert_allclose(fake.omega(), real.omega(), rtol=1e-9, atol=1e-15)
    assert not np.allclose(other.moments(by=by).omega(), panel.moments(by=by).omega(), rtol=0.01)


def test_no_persons_products_lie_in_the_span_of_a_released_omega(tmp_path):
    """With fewer people than moments, all do lie in that of Omega by person."""
    y = np.random.default_rng(0).normal(size=(45, 12))
    panel = jaxcov.Panel(pd.DataFrame(y).add_prefix("y"), wide=True, y="y")
    centred = y - y.mean(axis=0)
    products = np.array([np.outer(own, own)[np.triu_indices(12)] for own in centred])
    products -= products.mean(axis=0)

    def within_span(omega):
        outside = products @ null_space(omega, rcond=1e-9)
        return (np.linalg.norm(outside, axis=1) < 0.5 * np.linalg.norm(products, axis=1)).sum()

    assert within_span(panel.moments().omega()) == 45
    assert within_span(released(panel, tmp_path / "m.txt").omega()) == 0
    assert within_span(panel.moments().suppress(LEAST).omega()) == 0


@pytest.mark.parametrize("by", ["time", "entry"])
def test_the_released_variance_is_unbiased_with_only_two_atoms_in_a_cohort(by):
    draws = [panel_of(*histories(120, seed)).moments(by=by).suppress(LEAST) for seed in range(300)]
    claimed = np.mean([each.std_errors**2 for each in draws])
    assert claimed == pytest.approx(
        np.var([each.values for each in draws], axis=0).mean(), rel=0.12
    )


def test_errors_outside_are_near_those_inside_with_weights_clusters_and_controls(tmp_path):
    frame = made_up_frame(6000, WAVES, (1995, 1998), holes=0)
    frame["y"] += np.random.default_rng(0).normal(size=6000)[frame.household]
    frame["w"] = 1 + frame.id % 3
    for options in ({"person_weight": "w"}, {"cluster": "household"}):
        panel = jaxcov.Panel(frame, **NAMES, experience="h", **options).residualize("C(time) + x")
        outside = released(panel, tmp_path / "m.txt")
        np.testing.assert_allclose(outside.std_errors, panel.moments().std_errors, rtol=0.25)


@pytest.mark.slow
@pytest.mark.expects("far_from_normal", "at_bound")
@pytest.mark.longest
def test_intervals_from_a_small_file_cover(tmp_path):
    truth = {"var_alpha": 0.1, "var_walk": 0.02, "var_transitory": 0.05}
    model, covered = jaxcov.models.permanent_transitory(ma=0), []
    for seed in range(300):
        panel = jaxcov.simulate(model, truth, people=240, periods=6, seed=seed)
        ends = jaxcov.fit(model, released(panel, tmp_path / "m.txt")).conf_int()
        covered.append((ends["lower"] < pd.Series(truth)) & (pd.Series(truth) < ends["upper"]))
    assert 0.92 < np.mean(covered) < 0.975


def test_a_moment_on_one_atom_is_left_out_and_counted(tmp_path):
    y, _ = histories(100)
    y[30:, -1] = np.nan
    outside = released(panel_of(y, 1990), tmp_path / "m.txt")
    assert (len(outside), outside.to_frame()["t"].max()) == (15, 2004)
    assert np.isnan(panel_of(y, 1990).moments().suppress(LEAST).std_errors).sum() == 6


def test_what_the_groups_are_too_few_for_is_refused(tmp_path):
    outside = released(panel_of(*histories(1200)), tmp_path / "m.txt")
    with pytest.raises(jaxcov.JaxcovError, match="rests on 60 groups"):
        jaxcov.fit("sty", outside, weights="optimal")
    with pytest.raises(jaxcov.JaxcovError, match="Omega by cluster"):
        released(panel_of(*histories(150), cluster="home"), tmp_path / "m.txt")


@pytest.mark.expects("far_from_normal")
def test_saved_replicates_of_suppressed_moments_do_not_say_who_was_drawn(wagepan, tmp_path):
    result = jaxcov.fit("sty", wagepan.moments().suppress(LEAST)).bootstrap(40)
    result.save(tmp_path / "r.json")
    saved = np.array(json.loads((tmp_path / "r.json").read_text())["state"]["draws"]["values"])
    assert (np.diff(saved[:, -1]) >= 0).all()
    loaded = jaxcov.load_result(tmp_path / "r.json")
    pd.testing.assert_frame_equal(loaded.tidy(), result.tidy())
