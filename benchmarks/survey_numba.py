"""The survey bootstrap as a compiled loop: Levenberg-Marquardt, with the Jacobian by hand.

Parameters are var_alpha, rho, var_initial, var_shock, then p and lambda from period 2. None has a
bound. Nothing here imports JAX or jaxcov.
"""

import random

import numba
import numpy as np

compiled = numba.njit(fastmath=True, error_model="numpy")
# The same as jaxcov's: a step that is expected to gain less than this share is the last.
TOLERANCE = 1e-12
MOST_ITERATIONS = 500
N_ENTRIES = 8  # a moment depends on four parameters of the process and four loadings


@compiled
def covariances(y, products, counts, values):
    """Each person's `products` are formed once, so a replicate's moments are weighted sums."""
    n_people, n_periods = y.shape
    means = counts @ y / n_people
    sums = counts @ products
    moment = 0
    for s in range(n_periods):
        for t in range(s, n_periods):
            values[moment] = (sums[moment] - n_people * means[s] * means[t]) / (n_people - 1)
            moment += 1


@compiled
def normal_equations(x, values, gram, gradient, tables, entries, columns):
    """Fill in `J'J` and `J'r`, using that a row of `J` has few entries, and return `r'r`."""
    p, loading, decay, d_decay, variance, by_rho, by_initial, by_shock = tables
    n_periods = len(p)
    rho = x[1]
    p[0] = loading[0] = decay[0] = by_initial[0] = 1.0
    d_decay[0] = by_rho[0] = by_shock[0] = 0.0
    variance[0] = x[2]
    for t in range(1, n_periods):
        p[t] = x[3 + t]
        loading[t] = x[2 + n_periods + t]
        decay[t] = decay[t - 1] * rho
        d_decay[t] = t * decay[t - 1]
        variance[t] = rho * rho * variance[t - 1] + x[3]
        by_rho[t] = rho * rho * by_rho[t - 1] + 2 * rho * variance[t - 1]
        by_initial[t] = rho * rho * by_initial[t - 1]
        by_shock[t] = rho * rho * by_shock[t - 1] + 1

    gram[:] = 0.0
    gradient[:] = 0.0
    objective = 0.0
    moment = 0
    for s in range(n_periods):
        for t in range(s, n_periods):
            loadings = loading[s] * loading[t]
            lasting = variance[s] * decay[t - s]
            residual = x[0] * p[s] * p[t] + loadings * lasting - values[moment]
            entries[0] = p[s] * p[t]
            entries[1] = loadings * (by_rho[s] * decay[t - s] + variance[s] * d_decay[t - s])
            entries[2] = loadings * by_initial[s] * decay[t - s]
            entries[3] = loadings * by_shock[s] * decay[t - s]
            entries[4] = x[0] * p[t] * (s > 0)  # the first period's loadings are fixed
            entries[5] = x[0] * p[s] * (t > 0)
            entries[6] = loading[t] * lasting * (s > 0)
            entries[7] = loading[s] * lasting * (t > 0)
            columns[4] = 3 + s
            columns[5] = 3 + t
            columns[6] = 2 + n_periods + s
            columns[7] = 2 + n_periods + t
            for a in range(N_ENTRIES):
                gradient[columns[a]] += entries[a] * residual
                for b in range(N_ENTRIES):
                    gram[columns[a], columns[b]] += entries[a] * entries[b]
            objective += residual * residual
            moment += 1
    return objective


@compiled
def damped_step(gram, gradient, damping, factor, step):
    """Solve `(J'J + damping diag(J'J)) step = -J'r`, by Cholesky's method."""
    size = len(step)
    for i in range(size):
        for j in range(i + 1):
            total = gram[i, j] * (1 + damping * (i == j))
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            # The diagonal holds reciprocals, which saves divisions.
            factor[i, j] = 1 / np.sqrt(total) if i == j else total * factor[j, j]
    for i in range(size):
        total = -gradient[i]
        for k in range(i):
            total -= factor[i, k] * step[k]
        step[i] = total * factor[i, i]
    for i in range(size - 1, -1, -1):
        total = step[i]
        for k in range(i + 1, size):
            total -= factor[k, i] * step[k]
        step[i] = total * factor[i, i]


@compiled
def fit(values, start, n_periods):
    """Return the minimum and its objective."""
    size = len(start)
    gram, trial_gram, factor = np.empty((3, size, size))
    gradient, trial_gradient, step, trial = np.empty((4, size))
    work = np.empty((8, n_periods)), np.empty(N_ENTRIES), np.arange(N_ENTRIES).astype(np.uint64)
    x = start.copy()
    objective = normal_equations(x, values, gram, gradient, *work)
    damping = 1e-4
    for _ in range(MOST_ITERATIONS):
        damped_step(gram, gradient, damping, factor, step)
        expected = 0.0
        for i in range(size):
            expected -= gradient[i] * step[i]
            trial[i] = x[i] + step[i]
        if expected <= TOLERANCE * objective:
            break
        at_trial = normal_equations(trial, values, trial_gram, trial_gradient, *work)
        if at_trial < objective:
            x, trial = trial, x
            gram, trial_gram = trial_gram, gram
            gradient, trial_gradient = trial_gradient, gradient
            objective = at_trial
            damping /= 10
        else:
            damping = max(10 * damping, 1e-4)
    return x, objective


@compiled
def bootstrap(y, start, replicates, given_counts):
    """Return each replicate's objective and estimate. The first use the rows of `given_counts`."""
    n_people, n_periods = y.shape
    s, t = np.triu_indices(n_periods)
    products = np.ascontiguousarray(y[:, s] * y[:, t])
    values = np.empty(len(s))
    counts = np.empty(n_people)
    objectives = np.empty(replicates)
    draws = np.empty((replicates, len(start)))
    for number in range(replicates):
        if number < len(given_counts):
            counts[:] = given_counts[number]
        else:
            counts[:] = 0.0
            for _ in range(n_people):
                counts[int(random.random() * n_people)] += 1
        covariances(y, products, counts, values)
        draws[number], objectives[number] = fit(values, start, n_periods)
    return objectives, draws
