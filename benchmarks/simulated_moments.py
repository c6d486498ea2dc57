"""`kmv` fitted to its authors' eight targets, against a NumPy simulator under SciPy.

Both sides do the same job with no start: they search on 24,000 people, polish on 250,000, and judge
the estimate on 16 fresh simulations and two fresh Jacobians. An answer counts if its squared
relative gaps add up to at most .005 on a fresh million people. Both run on one core.
"""

import numpy as np
from harness import Row, compiled_and_timed, main, timed
from scipy.optimize import least_squares
from scipy.stats import qmc
from workloads import KMV_TARGETS

PEOPLE, YEARS, STEPS, GOOD = 250_000, 5, 16, 0.005
BOX = np.log([[0.0375, 0.075, 0.2, 0.001, 0.002, 0.2], [0.5, 1.5, 2.5, 0.033, 0.1, 2.5]])
TARGETS = np.array([*KMV_TARGETS.values()])


def random_numbers(seed, people):
    random, shape = np.random.default_rng(seed), (1 + YEARS * STEPS, 2, people)
    return random.random(shape, np.float32), random.standard_normal(shape, np.float32)


def years(x, chances, sizes):
    rate, decay, sd = (x.reshape(2, 3).T[..., None] * [[[0.25]], [[0.25]], [[1]]]).astype("f")
    flows = sd * sizes[0] * (1 - decay) ** np.floor(np.log1p(-chances[0]) / np.log1p(-rate))
    levels = np.zeros((YEARS, flows.shape[1]), np.float32)
    for step, (chance, size) in enumerate(zip(chances[1:], sizes[1:], strict=True)):
        flows *= 1 - decay
        for kind in range(2):
            hit = np.flatnonzero(chance[kind] < rate[kind])
            flows[kind, hit] = sd[kind] * size[kind, hit]
        levels[step // STEPS] += np.exp(flows[0] + flows[1])
    return np.log(levels.astype(float))


def gaps(x, chances, sizes):
    y = years(np.asarray(x), chances, sizes)
    changes = [y[lag:] - y[:-lag] for lag in (1, 4)]
    squares = [(each - each.mean()) ** 2 for each in changes]
    variances = [each.mean() for each in squares]
    kurtoses = [(each**2).mean() / v**2 for each, v in zip(squares, variances, strict=True)]
    small = np.abs(changes[0])
    shares = [np.count_nonzero(small < limit) / small.size for limit in (0.1, 0.2, 0.5)]
    return np.array([y.var(), *variances, *kurtoses, *shares]) / TARGETS - 1


def slopes(u, *drawn):
    """By wide differences in logs, since the distance is rough."""
    up, down = ([gaps(np.exp(u + d), *drawn) for d in side * np.eye(6)] for side in (0.05, -0.05))
    return np.subtract(up, down).T / 0.1


def descend(u, drawn):
    options = {"bounds": (-np.inf, np.log(3.8)), "ftol": 2e-3, "xtol": 1e-3, "max_nfev": 12}
    return least_squares(lambda at, *own: gaps(np.exp(at), *own), u, slopes, args=drawn, **options)


def baseline():
    few, points = random_numbers(0, 24_000), qmc.scale(qmc.Sobol(6, seed=0).random(256), *BOX)
    scores = [np.log1p(np.abs(gaps(np.exp(u), *few))).sum() for u in points]
    best = min((descend(u, few) for u in points[np.argsort(scores)[:4]]), key=lambda r: r.cost)
    u = descend(best.x, random_numbers(1, PEOPLE)).x
    for seed in range(16):
        fresh = random_numbers(2 + seed, PEOPLE)
        gaps(np.exp(u), *fresh)
        if seed < 2:
            slopes(u, *fresh)
    return np.exp(u)


def rows():
    import jaxcov

    compiling, ours, params = compiled_and_timed(
        lambda: jaxcov.fit("kmv", targets=KMV_TARGETS, method="smm").params, repeats=1
    )
    theirs, x = timed(baseline)
    fresh = random_numbers(99, 10**6)
    left = [float((gaps(each, *fresh) ** 2).sum()) for each in (params, x)]
    note = f"no start; on a fresh million, gaps of {left[0]:.4f} against {left[1]:.4f}"
    title = "`kmv` by simulated moments"
    return [Row(title, theirs, ours, max(left) <= GOOD, 5, compiling=compiling, note=note)]


if __name__ == "__main__":
    main(rows)
