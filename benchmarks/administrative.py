"""`hoffmann` on 116 quarters and 29 entry cohorts: one fit, and refits to new noise."""

import baseline
import numpy as np
from harness import Row, compiled_and_timed, main, timed
from workloads import quarter_labels, register_moments

import jaxcov
from jaxcov.runtime.batch import Execution, Job, run_batch

PEOPLE, NOISY_SETS = 100_000, 6
# Rough guesses, as a researcher would make them, with every loading at 1.
GUESS = {"var_alpha": 0.03, "var_walk": 1e-4, "rho": 0.8, "var_initial": 0.05, "var_shock": 0.01}
GUESS["var_transitory"] = 0.01


def refit(data, numbers, count):
    solver, targets, start = data
    chosen = targets._replace(
        values=targets.values[numbers % NOISY_SETS], root=targets.root[numbers * 0]
    )
    return solver.run(chosen, start, count)._asdict()


def rows():
    table = register_moments(PEOPLE, seed=0)
    labels = np.array(quarter_labels(116))
    moments = jaxcov.read_moments(
        table.assign(**{c: labels[table[c]] for c in ("group", "s", "t")}), by="entry"
    )
    columns = (table.group // 4, table.s, table.t)
    model = baseline.hoffmann_model(116, np.arange(0, 116, 4), *(c.to_numpy() for c in columns))
    names = jaxcov.models.hoffmann().moment_function(moments).names
    start = {name: GUESS.get(name, float(name.startswith(("p[", "lambda[")))) for name in names}

    # The baseline has no constraints, so neither has this fit.
    compiling, seconds, result = compiled_and_timed(
        lambda: jaxcov.fit("hoffmann", moments, start=start, se=None, unconstrained=True), repeats=9
    )
    first = np.array([*start.values()])
    theirs, found = timed(lambda: baseline.fit(model, moments.values, first), repeats=3)

    def agrees_with(result):
        return result.converged and np.isclose(result.objective, 2 * found.cost, rtol=1e-6)

    note = f"{len(moments):,} moments, {len(names)} parameters; one start, no constraints or errors"
    fit_row = Row(
        "administrative fit", theirs, seconds, agrees_with(result), 30, 60, compiling, note
    )

    compiling, seconds, default = compiled_and_timed(lambda: jaxcov.fit("hoffmann", moments))
    note = "jaxcov alone adds its own starts, constraints and standard errors"
    title = "the same, by the default call"
    default_row = Row(title, theirs, seconds, agrees_with(default), compiling=compiling, note=note)

    noisy = np.array([register_moments(PEOPLE, seed + 1).value for seed in range(NOISY_SETS)])
    theirs, fits = timed(lambda: [baseline.fit(model, values, found.x) for values in noisy])
    estimate = result._findings.refitter.estimate
    solver, target = estimate.problem.solver, estimate.problem.target
    data = (
        solver.warmed(estimate.factor),
        target._replace(values=noisy, root=target.root[None]),
        estimate.x,
    )
    job = Job(
        title="Refits",
        task=refit,
        data=data,
        chunk_size=solver.capacity,
        shared_bytes=0,
        bytes_each=1,
        fingerprint=str,
    )
    count = 8 * NOISY_SETS
    _, seconds, ours = compiled_and_timed(lambda: run_batch(job, count, Execution(progress=False)))
    agrees = np.allclose(
        ours["objective"][:NOISY_SETS], [2 * each.cost for each in fits], rtol=1e-6
    )
    return [
        fit_row,
        default_row,
        Row(
            "administrative refit, in a batch",
            theirs / NOISY_SETS,
            seconds / count,
            agrees,
            40,
            100,
        ),
    ]


if __name__ == "__main__":
    main(rows)
