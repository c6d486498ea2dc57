"""A study's estimators that are a user's JAX functions, from a panel to estimates by name."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxcov.errors import JaxcovError
from jaxcov.models.user_code import UserFunction
from jaxcov.runtime import compiling
from jaxcov.runtime.arrays import AnyArray
from jaxcov.runtime.batch import Job
from jaxcov.runtime.blocks import map_first, one_by_one
from jaxcov.runtime.checkpoint import Rows, fingerprint
from jaxcov.runtime.hardware import Hardware, at_a_time, on_cpu, sized_for
from jaxcov.runtime.memory import require_memory
from jaxcov.simulation.design import Design
from jaxcov.simulation.experiment import Experiment
from jaxcov.simulation.panels import MOST_ON_CPU, MOST_ON_GPU, Panels, make_panels
from jaxcov.simulation.plan import Case, Outcome

METHOD = "function"  # in the tables
# What a function needs is unknown, so it is taken to hold this many copies of its panel.
_WORKING_COPIES = 8

# A row for each estimate, with its standard error or NaN beside it.
_Table = Float[Array, "estimates 2"]


@dataclass(frozen=True, eq=False)
class FunctionArm:
    """One case of the study: a true model and a function."""

    name: str  # of its rows
    case: Case
    true: dict[str, float]

    def outcome(self, rows: Rows) -> Outcome:
        estimates, errors = np.moveaxis(rows[self.name], -1, 0)
        is_finite = np.isfinite(estimates).all(axis=1)
        return Outcome(
            case=self.case,
            true=self.true,
            estimates=estimates,
            errors=errors,
            at_bound=np.zeros(estimates.shape, bool),
            status=np.where(is_finite, "converged", "not finite"),
            p_values={},
        )


class FunctionBatch(NamedTuple):
    """All that `run_replicates` needs."""

    source: Panels
    places: Int[AnyArray, " people"]  # of the panel's people in a sample
    functions: tuple[UserFunction, ...]
    seed: Int[AnyArray, ""]
    at_once: int


def run_replicates(
    batch: FunctionBatch, numbers: Int[Array, " chunk"], count: Int[Array, ""]
) -> dict[str, Array]:
    """Draw the first `count` of these replicates, and apply every function to each."""
    rows: dict[str, Array] = {}
    for truth, samples in enumerate(batch.source.draw(batch.seed, numbers, count, batch.at_once)):
        tables = _apply(batch.functions, samples, batch.places, count, batch.at_once)
        rows |= {_row_name(truth, number): table for number, table in enumerate(tables)}
    return rows


def _row_name(truth: int, function: int) -> str:
    return f"{truth}.{function}.table"


@compiling.kernel
def _apply(
    functions: tuple[UserFunction, ...],
    samples: Float[Array, "chunk places columns"],
    places: Int[Array, " people"],
    count: Int[Array, ""],
    at_once: int,
) -> list[Float[Array, "chunk estimates 2"]]:
    def of_panel(y: Float[Array, "people columns"]) -> list[_Table]:
        return [function(y) for function in functions]

    # A function may call LAPACK.
    return map_first(lambda sample: one_by_one(of_panel)(sample[places]), samples, count, at_once)


def set_up(
    experiment: Experiment, replicates: int, hardware: Hardware
) -> tuple[Job, list[FunctionArm]]:
    """Make one job of every true model and function, and an arm for each."""
    plan = experiment.plan
    design = experiment.design
    panel_bytes = 10.0 * design.n_people * len(design.observed.waves)
    held = len(experiment.truths) * panel_bytes
    working = _WORKING_COPIES * panel_bytes
    with sized_for(hardware):
        source, places = make_panels(experiment.processes, design, experiment.observer)
        chunk_size = at_a_time(held, on_cpu=2**26, most=MOST_ON_CPU if on_cpu() else MOST_ON_GPU)
        at_once = at_a_time(working, on_cpu=2**21, most=chunk_size)

    traced = {label: _traced(label, each, design) for label, each in plan.functions.items()}
    arms = []
    for truth_number, (key, truth) in enumerate(experiment.truths.items()):
        values = truth.bound.values(truth.x)
        for number, (label, (_, names)) in enumerate(traced.items()):
            true = {name: float(values.get(name, np.nan)) for name in names}
            case = plan.case(key, "", METHOD, "", estimator=label)
            arms.append(FunctionArm(_row_name(truth_number, number), case, true))
    require_memory(
        32.0 * replicates * sum(len(arm.true) for arm in arms),
        f"Keeping {replicates:,} replicates of {len(arms)} estimators",
        "Run fewer",
    )
    functions = tuple(function for function, _ in traced.values())
    all_names = [names for _, names in traced.values()]
    job = Job(
        title=f"Monte Carlo of functions, {design.n_people:,} people",
        task=run_replicates,
        data=FunctionBatch(source, places, functions, np.array(plan.seed % 2**63), at_once),
        chunk_size=chunk_size,
        shared_bytes=0,
        bytes_each=held + working * at_once / chunk_size,
        fingerprint=lambda: fingerprint(plan.fingerprint(METHOD), all_names),
        code="".join(function.code for function in functions),
    )
    return job, arms


def _traced(
    label: str, function: Callable[[Array], Any], design: Design
) -> tuple[UserFunction, list[str]]:
    """Turn a user's function into one that returns a table, and list the names of its rows."""
    name = f"The estimator {label}"
    n_variables = len(design.variables)
    names: dict[str, None] = {}  # filled in while the function is traced

    def as_table(y: Float[Array, "people columns"]) -> _Table:
        found = function(y if n_variables == 1 else y.reshape(len(y), -1, n_variables))
        if not isinstance(found, Mapping) or not found:
            raise JaxcovError(f'{name} must return estimates by name, as in {{"rho": ...}}.')
        names.update(dict.fromkeys(map(str, found)))
        return jnp.stack([_row(name, key, value) for key, value in found.items()])

    panel = jax.ShapeDtypeStruct((len(design.present), len(design.observed.waves)), np.float64)
    traced = UserFunction.of(name, as_table, panel)
    return traced, list(names)


def _row(estimator: str, name: str, value: Any) -> Float[Array, " 2"]:
    pair = value if isinstance(value, tuple) else (value, np.nan)
    if len(pair) != 2 or not all(jnp.isscalar(each) for each in pair):
        raise JaxcovError(
            f"{estimator} must give {name} one number, or a tuple of an estimate and its standard "
            "error. Give each estimate a name of its own."
        )
    return jnp.array(pair, float)
