import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

from jaxcov.solve.marquardt import Evaluation, Status
from jaxcov.solve.queue import LeastSquares, Queue, Settings, solve, solve_nearby
from jaxcov.solve.secants import Metric


class Residuals(LeastSquares):
    function: object

    def evaluate(self, x, data):
        r, jacobian = self.function(x, data), jax.jacfwd(self.function)(x, data)
        return Evaluation(r @ r, r @ jacobian, jacobian.T @ jacobian, jnp.ones(()))

    def evaluate_gradient(self, x, data):
        return self.evaluate(x, data)._replace(hessian=jnp.zeros((len(x), len(x))))


def rosenbrock(x, a):
    return jnp.array([a - x[0], 10 * (x[1] - x[0] ** 2)])


def linear(x, data):
    return data[:, 1:] @ x - data[:, 0]


def run(
    function, data, start, lower=-np.inf, upper=np.inf, rows=None, lanes=3, reuse=False, limit=200
):
    size = len(start)
    rows = np.zeros((0, size + 1)) if rows is None else rows
    boxes = (np.broadcast_to(np.array(a, float), (len(data), size)) for a in (start, lower, upper))
    settings = Settings(
        rows[:, 1:],
        rows[:, 0],
        np.array(limit),
        np.full((size, size), np.nan),
        min(size, len(rows)),
    )
    with jax.enable_x64(True):
        queue = Queue(np.asarray(data), *boxes, np.array(len(data)))
        return jax.device_get(solve(Residuals(function), queue, settings, lanes, reuse))


@pytest.mark.parametrize("reuse", [False, True])
def test_every_problem_in_the_queue_gets_its_own_solution(reuse):
    a = np.linspace(-2, 3, 11)
    solution = run(rosenbrock, a, [-1.2, 1], reuse=reuse)
    assert (solution.status == Status.CONVERGED).all()
    np.testing.assert_allclose(solution.x, np.column_stack([a, a**2]), atol=1e-10)


def test_a_bound_is_met_exactly():
    solution = run(rosenbrock, np.linspace(1, 3, 11), [-1.2, 1], upper=[0.5, np.inf])
    assert (solution.x[:, 0] == 0.5).all()
    np.testing.assert_allclose(solution.x[:, 1], 0.25, rtol=1e-6)


def test_failures_have_a_status_and_leave_other_lanes_alone():
    a = np.where(np.arange(11) == 1, np.nan, 1.0)
    assert run(rosenbrock, a, [-1.2, 1]).status[:3].tolist() == [1, Status.NOT_FINITE, 1]
    assert run(rosenbrock, a, [-1.2, 1], limit=2).status[0] == Status.TOO_MANY_ITERATIONS


def test_inequalities_reach_the_minimum_that_slsqp_does():
    random = np.random.default_rng(0)
    data = random.normal(size=(25, 12, 6))
    # Many of them meet at the start, which is the degenerate case.
    rows = np.column_stack(
        [-random.random(30) * (np.arange(30) > 8), random.normal(0.5, 1, (30, 5))]
    )
    solution = run(linear, data, np.zeros(5), lower=-0.1, upper=0.4, rows=rows)
    assert (solution.status == Status.CONVERGED).all()
    assert (solution.x @ rows[:, 1:].T >= rows[:, 0] - 1e-12).all()
    rule = {"type": "ineq", "fun": lambda x: rows[:, 1:] @ x - rows[:, 0]}
    for own, objective in zip(data, solution.objective, strict=True):
        best = minimize(
            lambda x, own=own: np.sum(linear(x, own) ** 2),
            np.zeros(5),
            method="SLSQP",
            bounds=[(-0.1, 0.4)] * 5,
            constraints=rule,
            tol=1e-12,
        )
        assert objective == pytest.approx(best.fun, rel=1e-7)


def run_nearby(function, data, start, gram, lower=-np.inf, upper=np.inf, lanes=3, limit=200):
    size = len(start)
    boxes = (np.broadcast_to(np.array(a, float), (len(data), size)) for a in (start, lower, upper))
    settings = Settings(np.zeros((0, size)), np.zeros(0), np.array(limit), gram, 0)
    metric = Metric(np.linalg.inv(gram), np.diag(gram))
    with jax.enable_x64(True):
        queue = Queue(np.asarray(data), *boxes, np.array(len(data)))
        return jax.device_get(solve_nearby(Residuals(function), queue, settings, lanes, metric))


ROSENBROCK_GRAM = np.array([[401.0, -200], [-200, 100]])  # at (1, 1), the minimum for a = 1


def test_quasi_newton_steps_find_each_minimum_whatever_the_lanes():
    a = np.linspace(-2, 3, 11)
    few, many = (run_nearby(rosenbrock, a, [1, 1], ROSENBROCK_GRAM, lanes=n) for n in (3, 11))
    assert (few.status == Status.CONVERGED).all()
    np.testing.assert_allclose(few.x, np.column_stack([a, a**2]), atol=1e-9)
    np.testing.assert_allclose(few.x, many.x, atol=1e-9)


def test_quasi_newton_failures_have_a_status_and_leave_other_lanes_alone():
    a = np.where(np.arange(11) == 1, np.nan, 2.0)
    found = run_nearby(rosenbrock, a, [1, 1], ROSENBROCK_GRAM)
    assert found.status[:3].tolist() == [1, Status.NOT_FINITE, 1]
    cut_short = run_nearby(rosenbrock, a, [1, 1], ROSENBROCK_GRAM, limit=2)
    assert cut_short.status[0] == Status.TOO_MANY_ITERATIONS
    assert cut_short.iterations[0] == 2


@pytest.mark.parametrize("start", [0, -0.1])
def test_quasi_newton_steps_hold_and_release_bounds_as_bounded_least_squares_does(start):
    random = np.random.default_rng(1)
    design = random.normal(0.7, 1, (12, 6))
    data = random.normal(0, 0.3, (200, 12, 7))
    data[:, :, 0] *= 5
    data[:, :, 1:] += design
    found = run_nearby(linear, data, np.full(6, start), design.T @ design, lower=-0.1, upper=0.4)
    exact = [lsq_linear(own[:, 1:], own[:, 0], (-0.1, 0.4), method="bvls") for own in data]
    assert (found.status == Status.CONVERGED).all()
    np.testing.assert_allclose(found.objective, [2 * each.cost for each in exact], rtol=1e-10)
    on_bound = (found.x == -0.1) | (found.x == 0.4)
    np.testing.assert_array_equal(on_bound, [each.active_mask != 0 for each in exact])
    assert on_bound.mean() > 0.3


def test_problems_may_share_one_row_of_data():
    starts = np.array([[-1.2, 1], [3, 0], [0, 0]])
    settings = Settings(np.zeros((0, 2)), np.zeros(0), np.array(200), np.full((2, 2), np.nan), 0)
    queue = Queue(np.array([2.0]), starts, starts - np.inf, starts + np.inf, np.array(3))
    with jax.enable_x64(True):
        found = solve(Residuals(rosenbrock), queue, settings, 2, False)
    np.testing.assert_allclose(found.x, [[2, 4]] * 3, atol=1e-10)
