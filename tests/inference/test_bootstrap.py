import jax
import numpy as np
import pandas as pd
import pytest
from papers import fit_as_papers
from reference import made_up_frame

import jaxcov
from jaxcov.inference.resampling import draw_counts
from jaxcov.models import ByPeriod, Permanent, Persistent, Polynomial, Transitory

pytestmark = pytest.mark.expects(
    "at_bound",
    "bootstrap_failures",
    "bootstrap_unbounded",
    "explosive",
    "far_from_normal",
    "optimal_weights",
)

FRAME = made_up_frame(400, [2000, 2001, 2002, 2004, 2005])
FRAME["reported"] = FRAME.h + np.random.default_rng(0).uniform(0, 0.9, len(FRAME))
FRAME["rare"] = (FRAME.id == 3) * 1.0
GROWTH = Permanent(growth=True, walk=True, clock="sample") + Transitory()

CASES = {
    "pooled": ("sty", "counts", {"person_weight": "weight"}, None, {}),
    "first stage": (
        "sty",
        "diagonal",
        {"cluster": "household"},
        "x + rare + C(time)",
        {"by": "entry"},
    ),
    "sparse first stage": ("sty", "optimal", {"person_weight": "weight"}, "C(region) + x", {}),
    "reports": (GROWTH, "identity", {"experience": "reported"}, None, {"differences": True}),
    "raw": (
        "sty",
        "diagonal",
        {"cohort": "cohort"},
        None,
        {"by": "experience", "raw_products": True},
    ),
}


def resampled(frame, unit, seed, number):
    labels = np.unique(frame[unit])
    with jax.enable_x64(True):
        counts = np.asarray(jax.jit(draw_counts, static_argnums=2)(seed, number, len(labels)))
    assert counts.sum() == len(labels)
    copies = [frame[frame[unit].isin(labels[counts > k])] for k in range(int(counts.max()))]
    return pd.concat(
        c.assign(id=c.id + 1000 * k, household=c.household + 1000 * k) for k, c in enumerate(copies)
    )


@pytest.mark.slow
def test_a_replicate_has_infinite_loadings_just_when_its_first_should_be_0():
    """Also through mixed tables, since these moments pool many entry periods."""
    frame = made_up_frame(500, range(2000, 2014), tuple(range(1975, 2000)))
    model = Permanent() + Persistent() + Transitory(loadings="year")

    def fit(rows, model=model):
        panel = jaxcov.Panel(rows, id="id", time="time", y="y", experience="h")
        return jaxcov.fit(model, panel, se=None)

    # Smoothing the first wave takes most of its transitory variance away.
    y = frame.pivot(index="id", columns="time", values="y")
    smooth = frame.id.map(y[[2001, 2002]].mean(axis=1)).fillna(frame.y)
    frame["y"] = frame.y.where(frame.time > 2000, 0.25 * frame.y + 0.75 * smooth)
    result = fit(frame)
    assert result._findings.refitter.estimate.problem.solver.prediction.mixing is not None
    both = result.bootstrap(12, seed=1)
    assert both.failures.empty
    endless = np.isinf(both.draws).any(axis=1)
    for number in both.draws.index[~endless][:2]:
        plain = fit(resampled(frame, "id", 1, number))
        np.testing.assert_allclose(both.draws.loc[number], plain.params, rtol=1e-3)
    by_period = Permanent() + Persistent() + Transitory(variance=ByPeriod())
    for number in (endless.idxmax(), endless.idxmin()):
        first = fit(resampled(frame, "id", 1, number), by_period).params["var_transitory[2000]"]
        assert (first == 0) == endless[number]
    assert 0 < endless.sum() < 12


@pytest.mark.parametrize("case", CASES)
def test_a_replicate_equals_a_plain_fit_of_the_resampled_data(case):
    model, weights, columns, controls, taken = CASES[case]

    def fit(frame):
        panel = jaxcov.Panel(frame, id="id", time="time", y="y", **({"experience": "h"} | columns))
        panel = panel.residualize(controls) if controls else panel
        return jaxcov.fit(model, panel.moments(**taken), weights=weights, se=None)

    draws = fit(FRAME).bootstrap(4, seed=7).draws
    for number in range(4):
        plain = fit(resampled(FRAME, columns.get("cluster", "id"), 7, number))
        np.testing.assert_allclose(draws.loc[number], plain.params, rtol=2e-5)


@pytest.mark.parametrize("weights", ["identity", "diagonal"])
def test_a_moment_that_empties_drops_out_of_its_replicate(weights):
    frame = made_up_frame(60, range(2000, 2004), (2000,), holes=0)
    frame = frame[(frame.time < 2003) | (frame.id < 3)]

    def fit(data):
        moments = jaxcov.Panel(data, id="id", time="time", y="y").moments()
        return jaxcov.fit(Permanent() + Transitory(), moments, weights=weights, se=None)

    draws, sizes = fit(frame).bootstrap(25, seed=1).draws, set()
    for number in range(25):
        data = resampled(frame, "id", 1, number)
        last = data[data.time == 2003]
        if len(last) < 2 or last.y.nunique() > 1:  # a plain fit refuses a period with no variation
            plain = fit(data)
            sizes.add(len(plain.moments))
            np.testing.assert_allclose(draws.loc[number], plain.params, rtol=1e-6)
    assert sizes == {6, 10}


def test_chunk_size_and_the_number_of_replicates_change_nothing(wagepan):
    result = jaxcov.fit("sty", wagepan)
    expected = result.bootstrap(600, seed=3).draws
    np.testing.assert_allclose(
        result.bootstrap(30, seed=3, chunk_size=7).draws, expected[:30], rtol=1e-8
    )
    assert not np.allclose(result.bootstrap(30, seed=4).draws, expected[:30], rtol=1e-3)


def test_errors_and_intervals_come_from_the_draws_and_disagreement_is_reported(wagepan):
    plain = fit_as_papers("ar", wagepan)
    with pytest.warns(jaxcov.JaxcovWarning, match=r"disagrees with the sandwich for var_shock \("):
        result = plain.bootstrap(1000)
    np.testing.assert_allclose(result.std_errors, result.draws.std())
    np.testing.assert_allclose(result.conf_int(level=0.9), result.draws.quantile([0.05, 0.95]).T)
    well_behaved = result.params.index.str.startswith("p[")
    np.testing.assert_allclose(
        result.std_errors[well_behaved], plain.std_errors[well_behaved], rtol=0.2
    )
    interval = result.delta_method("2 * rho")[["lower", "upper"]]
    np.testing.assert_allclose(interval, 2 * result.conf_int().loc[["rho"]])


def test_failed_replicates_are_counted_and_named(wagepan):
    result = jaxcov.fit("ar", wagepan, max_iterations=9).bootstrap(100)
    assert 0 < len(result.failures) == result.to_dict()["bootstrap"]["failed"] < 100
    assert sorted([*result.failures.index, *result.draws.index]) == list(range(100))
    assert "bootstrap_failures" in [warning.code for warning in result.warnings]


def test_singular_weights_in_every_replicate_give_no_errors(wagepan_frame):
    panel = jaxcov.Panel(wagepan_frame[: 8 * 40], id="nr", time="year", y="lwage")
    result = jaxcov.fit("sty", panel, weights="optimal").bootstrap(5)
    assert set(result.failures) == {"singular weights"}
    assert result.std_errors.isna().all()
    assert "5 failed" in str(result)


def test_replicates_keep_a_polynomial_non_negative_and_roots_invertible(wagepan):
    model = Permanent(walk=Polynomial(2)) + Transitory(ma=1)
    estimate = jaxcov.fit(model, wagepan)
    result = estimate.bootstrap(200)
    curves = (
        result.draws.filter(like="var_walk").to_numpy() @ np.arange(1.0, 8) ** np.arange(3)[:, None]
    )
    assert curves.min() == pytest.approx(0, abs=1e-12)
    assert result._findings.draws.on_any_constraint == np.mean(curves.min(axis=1) < 1e-10) > 0.2
    assert (result.draws["ma[1]"].abs() <= 1).all()
    assert result.failures.empty


def test_a_checkpoint_reruns_the_replicates_that_a_new_limit_on_iterations_changes(
    wagepan, tmp_path
):
    def run(limit, **options):
        return jaxcov.fit("sty", wagepan, max_iterations=limit).bootstrap(40, **options)

    short = run(7, checkpoint=tmp_path)
    assert 0 < len(short.failures) < 40
    raised = run(500, checkpoint=tmp_path)
    assert raised.failures.empty
    pd.testing.assert_frame_equal(raised.draws, run(500).draws, rtol=1e-4)
    assert len(run(7, checkpoint=tmp_path).failures) == len(short.failures)
