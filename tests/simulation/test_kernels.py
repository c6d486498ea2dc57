"""The shortcut's moments against theory, and every kernel lowered for CUDA."""

import jax
import numpy as np
import pytest
from reference import made_up_frame
from runtime.test_export import assert_lowers_for_cuda
from scipy import stats

import jaxcov
from jaxcov.simulation import study

SLOW = pytest.mark.slow
STY = {"var_alpha": 0.1, "rho": 0.6, "var_shock": 0.08, "var_transitory": 0.05}


class Caught(Exception):
    pass


@pytest.fixture
def job_of(monkeypatch):
    def catch(job, *_):
        raise Caught(job)

    def job_of(*arguments, **options):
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
        taken = np.asarray(jax.jit(jax.vmap(full.trials[0].measure.target))(panels).values)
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
        {"shortcut": True, "tests": "rho = 1"},
        {
            "weights": "optimal",
            "shocks": {
                "permanent": "t(5)",
                "persistent": "garch(0.1, 0.5)",
                "transitory": "mixture(0.5, 0, 1; 0.5, 1, 2)",
            },
        },
    ],
)
@SLOW
def test_a_study_lowers_for_cuda(options, job_of):
    job = job_of("sty", STY, people=3000, periods=8, entry_every=3, attrition=0.05, **options)
    assert_lowers_for_cuda(job.task, job.data, np.arange(4, dtype=np.uint32), np.array(4))
