"""Stochastic EM in NumPy, in the manner of Arellano, Blundell and Bonhomme (2017).

Each of three quantile functions is linear between 11 knots, with exponential tails. That of the
transition is cubic in the state and quadratic in age, and those of the first state and of the
transitory shock are quadratic in age: 204 parameters. A round draws everyone's states by 200
Metropolis sweeps, and then runs the 33 quantile regressions.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

KNOTS = np.arange(1, 12) / 12
SWEEPS = 200
ROUNDS = 500  # in the authors' program
PROPOSAL = 0.15  # the deviation of a Metropolis step
REGRESSION_STEPS = 30


class Quantiles(NamedTuple):
    coefficients: np.ndarray  # terms x knots
    rates: np.ndarray  # of the lower tail and of the upper

    def density(self, knots, value):
        """Give the density at each `value`, from its row of `knots`."""
        below = (knots < value[:, None]).sum(axis=1)
        rows = np.arange(len(value))
        lower = knots[rows, np.maximum(below - 1, 0)]
        upper = knots[rows, np.minimum(below, 10)]
        rate = self.rates[np.minimum(below, 1)]
        in_tail = rate * np.exp(-rate * np.abs(value - lower))
        between = 1 / np.maximum(upper - lower, 1e-4)
        return np.where((below == 0) | (below == 11), in_tail, between) / 12 + 1e-300

    def refitted(self, terms, value):
        """Run all the regressions by reweighted least squares, from the last round's estimates."""
        coefficients = self.coefficients
        products = (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)
        for _ in range(REGRESSION_STEPS):
            weights = 1 / (1e-4 + np.abs(value[:, None] - terms @ coefficients))
            gram = (weights.T @ products).reshape(11, terms.shape[1], -1)
            right = (weights * value[:, None] + 2 * KNOTS - 1).T @ terms
            coefficients = np.linalg.solve(gram, right[..., None])[..., 0].T
        lowest, highest = (value[:, None] - terms @ coefficients[:, [0, -1]]).T
        rates = 1 / np.array([-lowest[lowest < 0].mean(), highest[highest > 0].mean()])
        return Quantiles(coefficients, rates)


def normal(sd, n_terms):
    coefficients = np.zeros((n_terms, 11))
    coefficients[0] = sd * ndtri(KNOTS)
    return Quantiles(coefficients, np.full(2, 2 / sd))


def transition_terms(state, in_age):
    square = state * state
    in_state = np.column_stack([np.ones(len(state)), state, square, square * state])
    return (in_state[:, :, None] * in_age[:, None]).reshape(len(state), -1)


class StochasticEM:
    """`y` and `age` are people by waves, with NaN in `y` where there is no observation."""

    def __init__(self, y, age, seed=0):
        self.random = np.random.default_rng(seed)
        self.y = y
        self.seen = ~np.isnan(y)
        begun = np.logical_or.accumulate(self.seen, axis=1)
        self.active = begun & np.logical_or.accumulate(self.seen[:, ::-1], axis=1)[:, ::-1]
        self.first = begun & (begun.cumsum(axis=1) == 1)
        self.moves = self.active & ~self.first
        standard = (age - age[self.seen].mean()) / age[self.seen].std()
        self.in_age = standard[..., None] ** np.arange(3)

        sd = np.nanstd(y)
        self.eta = np.where(self.seen, 0.5 * y, 0) + 0.5 * np.nanmean(y, axis=1, keepdims=True)
        self.transition = normal(0.35 * sd, 12)
        self.transition.coefficients[3] = 0.9
        self.initial = normal(0.9 * sd, 3)
        self.noise = normal(0.4 * sd, 3)

    def round(self):
        self.draw_states()
        terms = transition_terms(self.eta[:, :-1][self.moves[:, 1:]], self.in_age[self.moves])
        self.transition = self.transition.refitted(terms, self.eta[self.moves])
        self.initial = self.initial.refitted(self.in_age[self.first], self.eta[self.first])
        shocks = (self.y - self.eta)[self.seen]
        self.noise = self.noise.refitted(self.in_age[self.seen], shocks)

    def draw_states(self):
        """Sweep over the waves, and keep each density that a rejected step leaves as it was."""
        waves = [self.wave(t) for t in range(self.y.shape[1])]
        arriving = np.ones(self.y.shape)
        observed = np.ones(self.y.shape)
        for t, (people, densities) in enumerate(waves):
            arriving[people, t], observed[people, t], _ = densities(self.eta[people, t])
        arriving = np.pad(arriving, ((0, 0), (0, 1)), constant_values=1)
        for _ in range(SWEEPS):
            for t, (people, densities) in enumerate(waves):
                proposal = self.eta[people, t] + PROPOSAL * self.random.normal(size=len(people))
                into, of_y, onward = densities(proposal)
                present = arriving[people, t] * observed[people, t] * arriving[people, t + 1]
                accept = self.random.random(len(people)) * present < into * of_y * onward
                moving = people[accept]
                self.eta[moving, t] = proposal[accept]
                arriving[moving, t] = into[accept]
                observed[moving, t] = of_y[accept]
                arriving[moving, t + 1] = onward[accept]

    def wave(self, t):
        """Give the people of one wave, and the three densities that their states there enter."""
        people = np.flatnonzero(self.active[:, t])
        in_age = self.in_age[people, t]
        first = self.first[people, t]
        seen = self.seen[people, t]
        goes_on = np.pad(self.moves, ((0, 0), (0, 1)))[people, t + 1]
        next_age = self.in_age[people[goes_on], min(t + 1, self.y.shape[1] - 1)]
        initial_knots = in_age[first] @ self.initial.coefficients
        noise_knots = in_age[seen] @ self.noise.coefficients
        y = self.y[people[seen], t]

        def of_move(old, age, new):
            knots = transition_terms(old, age) @ self.transition.coefficients
            return self.transition.density(knots, new)

        def densities(eta):
            into, of_y, onward = np.ones((3, len(people)))
            into[first] = self.initial.density(initial_knots, eta[first])
            of_y[seen] = self.noise.density(noise_knots, y - eta[seen])
            if not first.all():
                into[~first] = of_move(self.eta[people[~first], t - 1], in_age[~first], eta[~first])
            if goes_on.any():
                onward[goes_on] = of_move(eta[goes_on], next_age, self.eta[people[goes_on], t + 1])
            return into, of_y, onward

        return people, densities

    def persistence(self):
        """Give the surface at the mean age, by the past rank and the shock's."""
        state = np.quantile(self.eta[self.seen], KNOTS)[:, None]
        _, linear, square, cube = self.transition.coefficients[::3]
        return linear + 2 * square * state + 3 * cube * state**2
