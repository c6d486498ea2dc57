"""The Kalman filter, for a block of rows at once.

All the model's terms are joined in one state-space form:

    state[t] = T[t] state[t-1] + shock[t],    Var(shock[t]) = Q[t]
    y[t] - mean[t] = Z[t] state[t] + noise[t],    Var(noise[t]) = H[t]

The state is 0 before the first period, so a process's initial condition is its first shock.

States have a handful of elements, so matrices are written out as lists of vectors over rows. That
lets the compiler fuse a whole step, and lets products with known zeros and ones be left out.
"""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from itertools import product
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxcov.likelihood.rows import FilterRows
from jaxcov.models.kernel import Kernel
from jaxcov.models.terms import StateSpace
from jaxcov.runtime.arrays import AnyArray

# A symmetric matrix, as its entries on and below the diagonal. One that is missing is 0.
Symmetric = dict[tuple[int, int], Array]
# A row of `T`, as its entries by column, without those that are known to be 0.
SparseRow = dict[int, Array | float]


class System(NamedTuple):
    """The parts of the joint form that change over time.

    Each array is period x stratum, or period x row once the strata are spread over the rows.
    """

    varying: list[SparseRow]  # the entries of T that are not the same for everyone, always
    shocks: Symmetric  # Q
    observation: list[list[Array]]  # Z, by variable and element of the state
    noise: Array  # H: the variance of the terms that have no memory, and so need no state


class StateEstimate(NamedTuple):
    """The state's distribution given the observations so far. Each entry is a vector over rows."""

    mean: list[Float[Array, " rows"]]
    covariance: Symmetric


class Filter(eqx.Module):
    """Gives the likelihood's prediction errors for a model whose terms have state-space forms."""

    kernel: Kernel

    def innovations(
        self, x: Float[Array, " k"], rows: FilterRows, residuals: Float[Array, "columns rows"]
    ) -> tuple[Float[Array, "columns rows"], Float[Array, "columns rows"]]:
        """One-step prediction errors and their variances, which are 0 and 1 where nothing is seen.

        There is a column for each period and, within it, each variable.
        """
        n_variables = self.kernel.n_variables
        forms: list[StateSpace] = self.kernel.state_spaces(x)  # type: ignore[assignment]
        transition, system = _join(forms, n_variables)

        # Shocks arrive from entry, which may be before the first wave.
        n_earlier = self.kernel.n_periods - len(residuals) // n_variables
        covariance = _before_sample(transition, system, n_earlier)
        system = jax.tree.map(lambda table: table[n_earlier:], system)

        to_rows = partial(by_row, stratum=rows.stratum)
        covariance = jax.tree.map(to_rows, covariance)
        system = jax.tree.map(to_rows, system)
        # Adding these gives every entry the shape of the rows, as the loop's state needs.
        zeros = jnp.zeros(residuals.shape[1:])
        start = StateEstimate(
            mean=[zeros] * len(transition),
            covariance={key: entry + zeros for key, entry in covariance.items()},
        )

        # A gradient works each step out again, which is cheaper than storing its insides.
        @partial(jax.checkpoint, prevent_cse=False)
        def step(
            state: StateEstimate, period: tuple[System, list[Array], list[Array]]
        ) -> tuple[StateEstimate, list[tuple[Array, Array]]]:
            now, residual, seen = period
            matrix = _completed(transition, now)
            state = StateEstimate(
                mean=[_dot(row, state.mean) + zeros for row in matrix],
                covariance=_predict_covariance(matrix, state.covariance, now.shocks),
            )
            innovations = []
            for v in range(n_variables):
                state, innovation = _update(
                    state, now.observation[v], now.noise, residual[v], seen[v]
                )
                innovations.append(innovation)
            return state, innovations

        periods = (
            system,
            _by_variable(residuals, n_variables),
            _by_variable(rows.seen, n_variables),
        )
        _, innovations = jax.lax.scan(step, start, periods)
        errors, variances = zip(*innovations, strict=True)
        return _interleaved(errors), _interleaved(variances)


def by_row(
    table: Float[Array, "*other strata"], stratum: Int[AnyArray, " rows"]
) -> Float[Array, "*other #rows"]:
    """Give each row its stratum's entries.

    This is a product with dummies, since the transpose that a gradient needs is then fast as well.
    """
    n_strata = table.shape[-1]
    if n_strata == 1:
        return table
    dummies = jnp.arange(n_strata)[:, None] == stratum
    return table @ dummies.astype(table.dtype)


def _by_variable(
    table: Float[Array, "columns rows"], n_variables: int
) -> list[Float[Array, "periods rows"]]:
    return [table[v::n_variables] for v in range(n_variables)]


def _interleaved(tables: Sequence[Float[Array, "periods rows"]]) -> Float[Array, "columns rows"]:
    """Undo `_by_variable`."""
    n_rows = tables[0].shape[1]
    return jnp.stack(tables, axis=1).reshape(-1, n_rows)


def _join(forms: list[StateSpace], n_variables: int) -> tuple[list[SparseRow], System]:
    """Stack the terms' states. They are independent, so `T` and `Q` are block diagonal.

    The entries of `T` that vary are in the system, and the others come apart from it.
    """
    transition: list[SparseRow] = []
    varying: list[SparseRow] = []
    shocks: Symmetric = {}
    observation: list[list[Array]] = [[] for _ in range(n_variables)]
    n_strata, n_periods = forms[0].shock_covariance.shape[:2]
    noise = jnp.zeros((n_periods, n_strata))
    for form in forms:
        first = len(transition)
        size = form.size
        # A NumPy array does not depend on the parameters, so its zeros and ones are known now.
        is_known = isinstance(form.transition, np.ndarray)
        is_white_noise = is_known and size == 1 and not form.transition.any()
        if is_white_noise and n_variables == 1:
            variance = form.observation[..., 0] ** 2 * form.shock_covariance[..., 0, 0]
            noise = noise + variance.T
            continue
        for i in range(size):
            row: SparseRow
            if is_known:
                entries = enumerate(form.transition[i].tolist())
                row = {first + j: entry for j, entry in entries if entry != 0}
            else:
                row = {first + j: form.transition[..., i, j].T for j in range(size)}
            transition.append({} if form.varies else row)
            varying.append(row if form.varies else {})
            for v in range(n_variables):
                observation[v].append(form.observation[:, v::n_variables, i].T)
            for j in range(i + 1):
                shocks[first + i, first + j] = form.shock_covariance[..., i, j].T
    return transition, System(varying, shocks, observation, noise)


def _completed(transition: list[SparseRow], now: System) -> list[SparseRow]:
    """The whole of `T` in one period."""
    return [constant | own for constant, own in zip(transition, now.varying, strict=True)]


def _before_sample(transition: list[SparseRow], system: System, n_earlier: int) -> Symmetric:
    """Each stratum's state covariance `P` in the period before the first wave.

    Nothing is observed in the `n_earlier` periods, so `vec(P) <- kron(T, T) vec(P) + vec(Q)`.
    """
    size = len(transition)
    n_strata = system.noise.shape[1]
    lower_triangle = [(i, j) for i in range(size) for j in range(i + 1)]
    nothing = dict.fromkeys(lower_triangle, jnp.zeros(n_strata))
    if n_earlier == 0 or size == 0:
        return nothing

    def predict(covariance: Symmetric, now: System) -> tuple[Symmetric, None]:
        return _predict_covariance(_completed(transition, now), covariance, now.shocks), None

    if any(system.varying):
        earlier = jax.tree.map(lambda table: table[:n_earlier], system)
        return jax.lax.scan(predict, nothing, earlier)[0]

    # Strata are few, so here whole matrices run as fast as their entries, and compile sooner.
    matrix = jnp.array([[row.get(j, 0.0) for j in range(size)] for row in transition])
    kronecker = jnp.kron(matrix, matrix)
    zeros = jnp.zeros((n_earlier, n_strata))
    shocks = []
    for i, j in product(range(size), repeat=2):
        entry = system.shocks.get((max(i, j), min(i, j)), zeros)
        shocks.append(entry[:n_earlier])

    def step(covariance: Array, shock: Array) -> tuple[Array, None]:
        return kronecker @ covariance + shock, None

    start = jnp.zeros((size**2, n_strata))
    covariance, _ = jax.lax.scan(step, start, jnp.stack(shocks, axis=1))
    return {(i, j): covariance[i * size + j] for i, j in lower_triangle}


def _predict_covariance(
    transition: list[SparseRow], covariance: Symmetric, shocks: Symmetric
) -> Symmetric:
    """The state's covariance a period later: `T P T' + Q`."""
    columns = _columns(covariance, len(transition))
    moved = [[_dot(row, column) for column in columns] for row in transition]  # T P
    predicted = {}
    for (i, j), old in covariance.items():
        entry = _dot(transition[j], moved[i]) + shocks.get((i, j), 0)
        predicted[i, j] = jnp.broadcast_to(entry, old.shape)
    return predicted


def _update(
    state: StateEstimate,
    observation: list[Float[Array, " #rows"]],
    noise: Float[Array, " #rows"],
    residual: Float[Array, " rows"],
    seen: Bool[Array, " rows"],
) -> tuple[StateEstimate, tuple[Float[Array, " rows"], Float[Array, " rows"]]]:
    """Take in one observation. Returns the new state, and the prediction error and its variance.

    For a state with mean `a` and covariance `P`:

        error = residual - Z a,    variance = Z P Z' + H,    gain = P Z' / variance
        a <- a + gain * error,     P <- P - gain Z P

    Where nothing is seen, the gain is 0.
    """
    loadings = dict(enumerate(observation))
    columns = _columns(state.covariance, len(state.mean))
    with_y = [_dot(loadings, column) for column in columns]  # P Z'
    variance = jnp.where(seen, _dot(loadings, with_y) + noise, 1)
    error = jnp.where(seen, residual - _dot(loadings, state.mean), 0)
    precision = seen / variance
    gain = [entry * precision for entry in with_y]
    mean = [old + gain[i] * error for i, old in enumerate(state.mean)]
    covariance = {(i, j): old - gain[i] * with_y[j] for (i, j), old in state.covariance.items()}
    return StateEstimate(mean, covariance), (error, variance)


def _columns(matrix: Symmetric, size: int) -> list[list[Array]]:
    """The whole matrix, column by column."""
    return [[matrix[max(i, j), min(i, j)] for i in range(size)] for j in range(size)]


def _dot(weights: Mapping[int, Array | float], vector: Sequence[Array | float]) -> Array | float:
    """The sum of `weights[i] * vector[i]`, with no product where a weight is known to be 1."""
    terms = []
    for i, weight in weights.items():
        if isinstance(weight, float) and weight == 1:
            terms.append(vector[i])
        else:
            terms.append(weight * vector[i])
    if not terms:
        return 0.0
    return reduce(jnp.add, terms)
