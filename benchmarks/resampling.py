"""Compares a jaxcov bootstrap with a baseline's, on time and on the same replicates."""

import baseline
import jax
import numpy as np
from harness import Row, compiled_and_timed, timed

from jaxcov.inference.resampling import draw_counts


def people_drawn(number, n_people):
    with jax.enable_x64(True):
        counts = jax.jit(draw_counts, static_argnums=2)(0, number, n_people)
    return np.repeat(np.arange(n_people), np.asarray(counts, int))


def compare(title, result, problem, *, ours, theirs, bounded=None, **targets):
    """`problem(people)` gives the baseline's model and moments. Both fit from the estimate.

    `bounded` is the baseline's lower bounds, and the powers that take our parameters to its own.
    """
    lower, powers = bounded or (-np.inf, 1)
    start, n_people = result.params.to_numpy() ** powers, result.moments.n_people
    compiling, _, _ = compiled_and_timed(lambda: result.bootstrap(2, progress=False), repeats=1)
    repeats = 5 if ours > 1000 else 1
    seconds, done = timed(lambda: result.bootstrap(ours, progress=False), repeats)
    samples = [people_drawn(number, n_people) for number in range(theirs)]
    method = "trf" if bounded else baseline.faster_method(*problem(samples[0]), start)
    baseline_seconds, fits = timed(
        lambda: [baseline.fit(*problem(people), start, method, lower) for people in samples]
    )

    # A replicate agrees if, by the baseline's own code, both estimates have the same objective.
    verdicts = []
    # The baseline cannot reach an infinite loading.
    finite = done.draws.index[np.isfinite(done.draws).all(axis=1)]
    for number in finite[finite < theirs]:
        model, values = problem(samples[number])
        objective = np.sum((model(done.draws.loc[number].to_numpy() ** powers) - values) ** 2)
        verdicts.append(np.isclose(objective, 2 * fits[number].cost, rtol=1e-5, atol=0))
    note = f"{sum(verdicts)} of {len(verdicts)} shared replicates agree"
    note += f"; {len(done.failures)} of {ours:,} failed"
    times = (baseline_seconds / theirs, seconds / ours)
    return Row(title, *times, np.mean(verdicts) >= 0.95, compiling=compiling, note=note, **targets)
