"""The shortcut's moments against theory, and the draws in a card's shapes."""

import jax
import numpy as np
import pytest
from reference import made_up_frame
from scipy import stats

import jaxcov
from jaxcov.runtime.batch import Execution
from jaxcov.runtime.hardware import Hardware
from jaxcov.simulation import study

SLOW = pytest.mark.slow
CARD = Hardware(80 * 2**30)
STY = {"var_alpha": 0.1, "rho": 0.6, "var_shock": 0.08, "var_transitory": 0.05}


class Caught(Exception):
    pass


@pytest.fixture
def job_of(monkeypatch):
    def catch(job, *_):
        raise Caught(job)

    def job_of(*arguments, hardware=None, **options):
        monkeypatch.setattr(Execution, "hardware", hardware or Hardware(None))
        monkeypatch.setattr(study, "run_batch", catch)
        with pytest.raises(Caught) as caught:
            jaxcov.montecarlo(*arguments, **options)
        return caught.value.args[0]

    return job_of


@pytest.mark.parametrize(
    ("design", "taken"),
    [
        pytest.param({"periods": 27, "entry_every": 9}, {"by": "experience"}, marks=SLOW),
        ({"periods": 6, "entries": [-3, 1, 3]}, {"differences": True}),
        pytest.param(
            {"periods": 16, "first": "1980Q1", "entry_every": 3, "annual": "mean"},
            {"raw_products": True},
            marks=SLOW,
        ),
    ],
)
@pytest.mark.slow
def test_the_shortcut_draws_the_moments_of_small_panels(design, taken, job_of):
    """With so few people, a wrong count of degrees of freedom, or a normal limit, would show."""
    design, total = design | {"people": 45, "attrition": 0.04}, 3000
    short, full = (
        job_of("sty", STY, **design, moments=taken, shortcut=way, single_start=True).data
        for way in (True, False)
    )
    with jax.enable_x64(True):
        where = (short.seed, np.arange(total, dtype=np.uint32), np.array(total), 100)
        drawn = np.asarray(short.source.draw(*where)[0])
        panels = full.source.draw(*where)[0]
        taken = np.asarray(jax.jit(jax.vmap(full.groups[0].measure.take))(panels)[0].values)
    mixes = np.random.default_rng(0).normal(size=(drawn.shape[1], 20))
    drawn, taken = (np.column_stack([each, each @ mixes]) for each in (drawn, taken))
    assert stats.ks_2samp(drawn, taken, method="asymp").pvalue.min() > 0.01 / drawn.shape[1]
    np.testing.assert_allclose(drawn[:, -20:].std(axis=0), taken[:, -20:].std(axis=0), rtol=0.1)


def test_the_shortcut_refuses_gaps():
    real = jaxcov.Panel(made_up_frame(60, range(2000, 2005), (1990,)), id="id", time="time", y="y")
    with pytest.raises(jaxcov.JaxcovError, match="gaps"):
        jaxcov.montecarlo("sty", STY, like=real, shortcut=True)


@pytest.mark.parametrize(
    "options",
    [
        {"shortcut": True, "periods": 26},  # drawn at two sizes
        {"shocks": {"permanent": "t(5)", "persistent": "garch(0.1, 0.5)"}, "periods": 7},
    ],
)
@pytest.mark.slow
def test_a_cards_shapes_give_the_same_draws_with_no_loop_over_dates(options, job_of):
    design = {"people": 90, "entry_every": 4, "attrition": 0.05, "single_start": True} | options
    narrow, wide = (job_of("sty", STY, **design, hardware=each).data for each in (None, CARD))
    where = (narrow.seed, np.arange(6, dtype=np.uint32), np.array(6))
    with jax.enable_x64(True):
        found, expected = wide.source.draw(*where, 6), narrow.source.draw(*where, 1)
        traced = jax.jit(lambda *own: wide.source.draw(*own, 6)).trace(*where)
        program = traced.lower(lowering_platforms=("cuda",)).as_text()
    # The shortcut's normals are in single precision, and each program rounds them its own way.
    within = (
        {"rtol": 1e-6, "atol": 1e-7} if "shortcut" in options else {"rtol": 1e-10, "atol": 1e-13}
    )
    np.testing.assert_allclose(found, expected, **within)
    # One loop is over groups of replicates, and the shortcut has one over entry cohorts.
    loops = [program.count(f"stablehlo.{name}") for name in ("while", "case")]
    assert loops == [1 + ("shortcut" in options), 0]


@pytest.mark.parametrize("taken", [{"by": "experience"}, {"differences": True}, {"by": "entry"}])
@pytest.mark.slow
def test_the_shortcuts_omega_is_that_of_its_draws(taken, job_of):
    design = {"people": 3000, "periods": 5, "entries": [-3, 2], "attrition": 0.15}
    batch = job_of("sty", STY, **design, moments=taken, shortcut=True, single_start=True).data
    measure, total = batch.groups[0].measure, 20_000
    with jax.enable_x64(True):
        where = (batch.seed, np.arange(total, dtype=np.uint32), np.array(total), 100)
        drawn = np.cov(batch.source.draw(*where)[0], rowvar=False)
        by_forms = jax.jit(lambda own: own.covariance_of(jax.numpy.eye(len(drawn))))(measure)
    scale = np.sqrt(np.outer(np.diag(drawn), np.diag(drawn)))
    np.testing.assert_allclose(measure.omega / scale, drawn / scale, atol=0.04)
    np.testing.assert_allclose(measure.omega / scale, np.asarray(by_forms) / scale, atol=1e-12)


@pytest.mark.parametrize(
    "design", [{}, {"attrition": 0.05}, {"entries": [0, 3], "attrition": 0.05}]
)
@pytest.mark.slow
@pytest.mark.longest
def test_a_large_panels_omega_is_that_of_the_sum_over_its_tiles(design, job_of):
    batch = job_of("sty", STY, people=3000, periods=12, **design, single_start=True).data
    measure = batch.groups[0].measure
    scale = np.linspace(1, 2, 78)
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(78, 3))).Q

    @jax.jit
    def both_ways(measure, sample):
        _, sums = measure.take(sample)
        formed = measure.variance(sample, sums, formed=True)
        psi = measure.variance(sample, sums, formed=False).scores(None)
        return formed.omega(), formed.squared_lengths_off(jax.numpy.array(scale), basis), psi

    with jax.enable_x64(True):
        (samples,) = batch.source.draw(batch.seed, np.zeros(1, np.uint32), np.array(1), 1)
        omega, lengths, psi = jax.device_get(both_ways(measure, samples[0]))
    left = psi * scale - psi * scale @ basis @ basis.T
    np.testing.assert_allclose(omega, psi.T @ psi, rtol=1e-9)
    # The tiles hold the people in another order, and perhaps some padding.
    np.testing.assert_allclose(np.sort(lengths)[-3000:], np.sort((left**2).sum(axis=1)), rtol=1e-9)
