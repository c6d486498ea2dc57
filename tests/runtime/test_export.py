"""Every kernel lowers for CUDA in a card's shapes, and never calls the host. No GPU is used."""

import equinox as eqx
import jax
import numpy as np
import pytest
from reference import made_up_frame

import jaxcov
from jaxcov.distance.exact import ExactPrediction
from jaxcov.distance.refitter import ExactRefitter
from jaxcov.inference.decomposition import Columns, _with_slopes
from jaxcov.inference.refitting import Resampling
from jaxcov.moments import pooled
from jaxcov.runtime import batch, compiling
from jaxcov.runtime.hardware import Hardware, sized_for

pytestmark = [pytest.mark.slow, pytest.mark.expects("poor_mixing")]
CARD = Hardware(60 * 2**30)


def assert_lowers_for_cuda(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves):
        return jax.tree.leaves(function(*eqx.combine(jax.tree.unflatten(structure, leaves), rest)))

    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves)
    assert exported.platforms == ("cuda",)
    assert not any(word in exported.mlir_module() for word in ("callback", "lapack", "outfeed"))
    return exported.mlir_module()


def assert_all_lower(work, monkeypatch):
    compiled, programs = compiling._KernelProgram.compiled, set()
    monkeypatch.setattr(
        compiling._KernelProgram, "compiled", lambda p: programs.add(p) or compiled(p)
    )
    work()
    assert len(programs) >= 3
    for each in list(programs):
        arguments = [np.zeros(shape, kind) for shape, kind, _ in each.shapes]
        assert_lowers_for_cuda(lambda *own, p=each: p.run(p.static, *own), *arguments)


def test_a_registers_sums_and_scores_lower_for_cuda_in_a_cards_shapes(monkeypatch):
    for limit in ("_SUMS_WORTH_A_KERNEL", "_SCORES_WORTH_A_KERNEL"):
        monkeypatch.setattr(pooled, limit, 0)
    panel = jaxcov.Panel(made_up_frame(), id="id", time="time", y="y", experience="h")

    def work():
        moments = panel.moments()._set
        for method in (moments.variance.covariance_of, moments.variance.scores):
            method(np.ones((len(moments), 2)))

    with sized_for(CARD):
        assert_all_lower(work, monkeypatch)


@pytest.mark.parametrize(
    ("model", "waves", "by", "weights", "controls"),
    [
        ("arma-growth-walk", range(2000, 2006), "time", "optimal", "x + C(time)"),
        ("hoffmann", range(1960, 2000), "entry", "diagonal", None),
    ],
)
def test_the_fit_and_the_bootstrap_lower_for_cuda_in_a_cards_shapes(
    model, waves, by, weights, controls, monkeypatch
):
    from jaxcov.distance.estimate import Estimate, pose

    frame = made_up_frame(200, waves, tuple(range(1935, 1965, 2)))
    panel = jaxcov.Panel(frame, id="id", time="time", y="y", experience="h", entry_age=0)
    moments = (panel.residualize(controls) if controls else panel).moments(by=by)
    problem = pose(getattr(jaxcov.models, model.replace("-", "_"))(), moments._set, weights)
    size, distance = len(problem.bound.free), problem.solver.prediction
    assert (distance.bands is not None) == problem.solver.large == (model == "hoffmann")
    x = np.ones(size)
    monkeypatch.setattr(batch, "find_hardware", lambda *_: CARD)
    estimate = Estimate(problem, x, None, None, 0, problem.target.values, np.eye(size), x)
    job = ExactRefitter(estimate).bootstrap_job(Resampling(2, 0, batch.Execution()))
    with sized_for(CARD):
        assert problem.solver.lanes > 200
        numbers = np.arange(job.chunk_size, dtype=np.uint32)
        text = assert_lowers_for_cuda(job.task, job.data, numbers, np.array(4))
    assert "geqrf" not in text, "CUDA would run a QR for one lane at a time"
    assert_lowers_for_cuda(ExactPrediction.linearize, distance, x, np.arange(5))
    pools = np.ones(len(problem.target.values))
    members = np.eye(len(problem.model.components))
    columns = Columns(
        distance.kernel, distance.cell_map, members, pools, pools.astype(int), None, 2
    )
    assert_lowers_for_cuda(_with_slopes, columns, x)


@pytest.mark.parametrize("method", ["ml", "mh", "nuts", "gibbs"])
def test_every_kernel_of_a_likelihood_fit_lowers_for_cuda(wagepan, method, monkeypatch):
    options = {} if method == "ml" else {"draws": 100}
    assert_all_lower(
        lambda: jaxcov.fit("sty", wagepan, method=method, **options).smoothed(), monkeypatch
    )


@pytest.mark.expects("no_standard_errors", "not_converged", "not_identified", "at_bound")
def test_simulated_moments_lower_for_cuda_in_a_cards_shapes(monkeypatch):
    monkeypatch.setattr(batch, "find_hardware", lambda *_: CARD)
    targets = {"var": 0.7, "kurt_change[1]": 17.8, "crow_change[1]": 9, "rank_corr[1]": 0.8}
    model = (jaxcov.models.Jumps() + jaxcov.models.Permanent()).restrict(fix={"jump.rate": 0.1})
    options = {"targets": targets, "simulated_people": 500, "max_iterations": 1}
    assert_all_lower(lambda: jaxcov.fit(model, method="smm", **options), monkeypatch)
