"""The kernels of users' calls suit a GPU, in the shapes that one would be given. No GPU is used.

Each kernel is lowered for CUDA. It may not call the host, or a library routine that goes through a
batch one matrix at a time. `make check-gpu` also compiles it, for the card that the file in
JAXCOV_CARD describes, and holds it to a budget of memory.
"""

import contextlib
import functools
import math
import os
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gpu import register
from jax.experimental import topologies
from jax.extend.core import jaxpr_as_fun
from workloads import KMV_TARGETS

import jaxcov
from jaxcov.runtime import batch, compiling
from jaxcov.runtime.hardware import Hardware
from jaxcov.runtime.memory import GB
from jaxcov.runtime.precision import in_float64

pytestmark = pytest.mark.filterwarnings("ignore::jaxcov.JaxcovWarning")
SLOW = [pytest.mark.slow]
LONGEST = [pytest.mark.slow, pytest.mark.longest]

CARD = Hardware(60 * GB)  # what JAX takes of an H100
# For one kernel's arguments, results and working memory. A batch may grow with the card, but must
# leave room for the arrays that are held between its kernels.
BATCH = CARD.card_bytes / 2
SURVEY_FIT = 0.25 * GB
REGISTER_FIT = 1 * GB

# The routines of jaxlib that take a whole batch in one call, or only one of small matrices.
BATCHED = {"cusolver_potrf_ffi", "cusolver_getrf_ffi", "cusolver_syevd_ffi"}
BATCHED_UP_TO = {"cusolver_gesvdj_ffi": 32}
LIBRARY_CALL = re.compile(r"custom_call @(\w*(?:solver|lapack|hybrid)\w*)\(.* : \(tensor<([\dx]+)x")
STY = {"var_alpha": 0.1, "rho": 0.6, "var_shock": 0.08, "var_transitory": 0.05}


class Enough(Exception):
    """Ends a call once its batch has been traced."""


def kernels_of(call, monkeypatch, *, run_batches):
    """Make the call as if on the card, and return each kernel's traced program with its name."""
    programs, found = set(), {}
    compiled, computed = compiling._KernelProgram.compiled, batch._computed

    def trace_batch(job, chunks, size, execution):
        if not job.on_host:
            chunk = np.arange(size, dtype=np.uint32)
            task, *_ = eqx.filter_make_jaxpr(job.task)(job.data, chunk, np.array(size))
            for step in task.eqns:
                if step.primitive.name == "jit":
                    found[step.params["jaxpr"]] = step.params["name"]
        elif not run_batches:  # its kernels show only when it runs
            list(computed(job, chunks[:1], size, execution))
        if not run_batches:
            raise Enough
        return computed(job, chunks, size, execution)

    with monkeypatch.context() as patch:
        patch.setattr(Hardware, "of", lambda _: CARD)
        patch.setattr(batch, "_computed", in_float64(trace_batch))
        patch.setattr(
            compiling._KernelProgram, "compiled", lambda p: programs.add(p) or compiled(p)
        )
        with contextlib.suppress(Enough):
            call()
    for each in programs:
        arrays = [jax.ShapeDtypeStruct(*shape[:2], weak_type=shape[2]) for shape in each.shapes]
        traced = in_float64(jax.jit(each.run, static_argnums=0).trace)(each.static, *arrays)
        found[traced.jaxpr] = each.run.__name__
    return found


@functools.cache
def described_card():
    if "JAXCOV_CARD" not in os.environ:
        return None
    text = Path(os.environ["JAXCOV_CARD"]).read_text()
    topology = topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def library_faults(text):
    for routine, dimensions in set(LIBRARY_CALL.findall(text)):
        shape = [int(size) for size in dimensions.split("x")]
        is_batched = routine in BATCHED or max(shape[-2:]) <= BATCHED_UP_TO.get(routine, 0)
        if math.prod(shape[:-2]) > 1 and not is_batched:
            yield f"{routine} loops over {dimensions}"
    if re.search(r"custom_call @\w*callback|stablehlo\.(outfeed|send)", text):
        yield "it calls the host"


@in_float64
def faults_of(program, budget):
    """List what is wrong with a kernel, and give its bytes if there is a card to compile for."""
    card = described_card()
    arrays = [jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=card) for a in program.in_avals]
    traced = jax.jit(jaxpr_as_fun(program), out_shardings=card).trace(*arrays)
    lowered = traced.lower(lowering_platforms=("cuda",))
    faults = list(library_faults(lowered.as_text()))
    if card is None:
        return faults, 0
    memory = lowered.compile(compiling._ON_GPU).memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    if held > budget:
        faults.append(f"it holds {held / GB:.2f} GB, and may hold {budget / GB:.2f}")
    return faults, held


def test_a_loop_over_a_batch_and_a_call_of_the_host_are_found():
    def faults(function, *shape):
        return faults_of(jax.make_jaxpr(function)(np.ones(shape, np.float32)), GB)[0]

    svd = functools.partial(jnp.linalg.svd, full_matrices=False)
    assert faults(svd, 9, 78, 6) == ["cusolver_gesvdj_ffi loops over 9x78x6"]
    assert "cusolver_orgqr_ffi loops over 9x8x6" in faults(jnp.linalg.qr, 9, 8, 6)
    assert faults(svd, 78, 6) == faults(svd, 9, 6, 6) == faults(jnp.linalg.cholesky, 9, 6, 6) == []
    assert list(library_faults("custom_call @xla_ffi_python_gpu_callback(")) == [
        "it calls the host"
    ]


def survey(model="ar", **options):
    return jaxcov.fit(model, jaxcov.read_panel("example:wagepan"), **options)


def optimal_weights():
    panel = jaxcov.simulate("sty", STY, people=3000, periods=15)
    return jaxcov.fit("sty", panel, weights="optimal").tidy()


def decomposition():
    return survey("sty", intervals="wald").decomposition()


def bootstrap_with_first_stage():
    panel = jaxcov.read_panel("example:wagepan").residualize("C(year)")
    return jaxcov.fit("sty", panel, weights="optimal", intervals="wald").bootstrap(1000)


def register_fit():
    return jaxcov.fit("hoffmann", register(30_000).moments(by="entry"))


def study(**options):
    design = {"people": 3000, "periods": 12, "fit": ["sty", "hip"]}
    return jaxcov.montecarlo("sty", STY, **design | options)


def study_with_options():
    shocks = {"permanent": "t(5)", "persistent": "garch(0.1, 0.5)"}
    design = {"periods": 8, "entry_every": 3, "attrition": 0.05, "shocks": shocks}
    return study(**design, fit="sty", weights="optimal", tests=["rho = 1", "newey"])


def study_under_a_rule():
    estimators = {"md": {}, "own": lambda y: {"total": jax.numpy.nanvar(y)}}
    return study(periods=8, fit="sty", observe="attrition(0.05, -1)", estimators=estimators)


def likelihood(method):
    options = {} if method == "ml" else {"draws": 100}
    return survey("sty", method=method, **options).smoothed()


def small_simulated_fit():
    targets = {"var": 0.7, "kurt_change[1]": 17.8, "crow_change[1]": 9, "rank_corr[1]": 0.8}
    model = (jaxcov.models.Jumps() + jaxcov.models.Permanent()).restrict(fix={"jump.rate": 0.1})
    return jaxcov.fit(model, method="smm", targets=targets, simulated_people=500, max_iterations=1)


def case(name, call, budget, marks, run_batches=False):
    return pytest.param(call, budget, run_batches, id=name, marks=marks)


CASES = [
    case("fit_with_intervals", lambda: survey().tidy(), SURVEY_FIT, LONGEST),
    case("optimal_weights", optimal_weights, SURVEY_FIT, LONGEST),
    case("decomposition", decomposition, SURVEY_FIT, SLOW),
    case("survey_bootstrap", lambda: survey().bootstrap(1000), BATCH, LONGEST),
    case("first_stage", bootstrap_with_first_stage, BATCH, SLOW),
    case("register_fit", register_fit, REGISTER_FIT, LONGEST),
    case("register_bootstrap", lambda: register_fit().bootstrap(1000), BATCH, LONGEST),
    case("study", study, BATCH, SLOW),
    case("study_of_210_moments", lambda: study(periods=20), BATCH, LONGEST),
    case("study_with_options", study_with_options, BATCH, LONGEST),
    case("study_under_a_rule", study_under_a_rule, BATCH, LONGEST),
    case("study_by_shortcut", lambda: study(fit="sty", shortcut=True), BATCH, SLOW),
    *(
        case(method, functools.partial(likelihood, method), SURVEY_FIT, SLOW)
        for method in ("ml", "mh", "nuts", "gibbs")
    ),
    case("abb", lambda: survey("abb").shock_responses(), BATCH, LONGEST),
    case("kmv", lambda: jaxcov.fit("kmv", method="smm", targets=KMV_TARGETS), BATCH, LONGEST),
    case("all_of_a_simulated_fit", small_simulated_fit, BATCH, SLOW, run_batches=True),
]


@pytest.mark.parametrize(("call", "budget", "run_batches"), CASES)
def test_kernels_suit_a_card(call, budget, run_batches, monkeypatch):
    kernels = kernels_of(call, monkeypatch, run_batches=run_batches)
    assert kernels
    faults, sizes = [], []
    for program, name in kernels.items():
        own, held = faults_of(program, budget)
        faults += [f"{name}: {fault}" for fault in own]
        sizes.append((held / GB, name))
    if described_card():
        print(len(kernels), "kernels. The largest holds {:.2f} GB: {}".format(*max(sizes)))
    assert not faults, "\n".join(faults)
