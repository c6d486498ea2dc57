"""One replicate of the study in NumPy and SciPy: `leastsq`, with every derivative in closed form.

It knows that the model is `sty` or `hip`, that the panel is balanced, and where the truth is.
Nothing here imports JAX or jaxcov. docs/inference.md gives the errors and the tests.
"""

import numpy as np
from scipy.optimize import leastsq
from scipy.special import chdtrc, stdtr

PEOPLE, PERIODS = 3000, 12
TRUTH = {"var_alpha": 0.1, "rho": 0.6, "var_shock": 0.08, "var_transitory": 0.05}
FITS = {"sty": [*TRUTH], "hip": [*TRUTH, "var_beta", "cov_alpha_beta"]}
ALPHA, RHO, SHOCK, TRANSITORY, BETA, COV = range(6)
TRUE = np.array([*TRUTH.values(), 0, 0])
IS_VARIANCE = np.array([1, 0, 1, 1, 1, 0], bool)
S, T = np.triu_indices(PERIODS)
LINEAR = np.array([S >= 0, 0 * S, 0 * S, S == T, S * T, S + T], float)
# The persistent part is var_shock times a polynomial in rho: the sum of rho^(t - s + 2j), j <= s.
POWERS = np.arange(2 * PERIODS - 1)
_EXTRA = POWERS[:, None] - (T - S)
_TERMS = ((_EXTRA >= 0) & (_EXTRA <= 2 * S) & (_EXTRA % 2 == 0)) * 1.0
_DIFFERENTIATE = np.diag(POWERS[1:], 1)
POLYNOMIALS = np.array([_TERMS, _DIFFERENTIATE @ _TERMS, _DIFFERENTIATE @ _DIFFERENTIATE @ _TERMS])
# A process has |(half_gap, covariance)| <= half_sum. Growth is counted over the whole panel.
HALF_SUM, HALF_GAP, COVARIANCE = np.zeros((3, 6))
HALF_SUM[[ALPHA, BETA]] = 0.5, 0.5 * (PERIODS - 1) ** 2
HALF_GAP[[ALPHA, BETA]] = 0.5, -0.5 * (PERIODS - 1) ** 2
COVARIANCE[COV] = PERIODS - 1
JACKKNIFE = PEOPLE**3 / ((PEOPLE - 1) * (PEOPLE - 2) ** 2)  # times a variance


def draw_panel(random):
    """Periods x people."""
    alpha, rho, shock, transitory = TRUTH.values()
    y = shock**0.5 * random.standard_normal((PERIODS, PEOPLE))
    for t in range(1, PERIODS):
        y[t] += rho * y[t - 1]
    y += alpha**0.5 * random.standard_normal(PEOPLE)
    return y + transitory**0.5 * random.standard_normal(y.shape)


def model(x):
    return x @ LINEAR[: len(x)] + x[SHOCK] * (x[RHO] ** POWERS @ POLYNOMIALS[0])


def jacobian(x):
    """Parameters x moments."""
    rows = LINEAR[: len(x)].copy()
    rows[SHOCK], rows[RHO] = x[RHO] ** POWERS @ POLYNOMIALS[:2]
    rows[RHO] *= x[SHOCK]
    return rows


def descend(values, start, free):
    x = start.copy()

    def residuals(own):
        x[free] = own
        return model(x) - values

    def slopes(own):
        x[free] = own
        return jacobian(x)[free]

    x[free], _ = leastsq(residuals, start[free], Dfun=slopes, col_deriv=True)
    return x


def fit_variances(values, start, free):
    """`leastsq` has no bounds, so a negative variance is held at 0."""
    while True:
        x = descend(values, start, free)
        negative = IS_VARIANCE[: len(x)] & (x < 0)
        if not negative.any():
            return x, free
        start, free = np.where(negative, 0, x), free & ~negative


def fit_on_cone(values, start, free):
    """Make beta a multiple of alpha, and estimate that multiple in the covariance's place."""
    free = free & (np.arange(6) != BETA)
    z = start.copy()
    z[COV] /= z[ALPHA]

    def point(own):
        z[free] = own
        x = z.copy()
        x[COV] = z[ALPHA] * z[COV]
        x[BETA] = x[COV] * z[COV]
        return x

    def slopes(own):
        x = point(own)
        rows = jacobian(x)
        rows[ALPHA] += z[COV] * (rows[COV] + z[COV] * rows[BETA])
        rows[COV] = z[ALPHA] * rows[COV] + 2 * x[COV] * rows[BETA]
        return rows[free]

    own, _ = leastsq(lambda own: model(point(own)) - values, z[free], Dfun=slopes, col_deriv=True)
    return point(own)


def fit_process(values, start, free):
    """Return an admissible fit, and whether it is on the cone. Only growth ever meets a bound."""
    x = descend(values, start, free)
    if len(x) <= BETA or x[COV] ** 2 <= x[ALPHA] * x[BETA]:
        return x, False
    return fit_on_cone(values, start, free), True


def restricted_fits(values, estimate, without_growth):
    """Hold each parameter in turn at its true value."""
    fits = []
    for held in range(len(estimate)):
        free = np.arange(len(estimate)) != held
        start = np.where(free, estimate, TRUE[held])
        if held == BETA:
            fits.append(np.append(without_growth, [0, 0]))
        elif held == COV:
            fits.append(fit_variances(values, start, free)[0])
        else:
            fits.append(fit_process(values, start, free)[0])
    return np.array(fits)


def newton_systems(x, residuals, is_on_cone):
    """At the estimate, which is x[0], and at further points: the matrices of both tests' steps."""
    n, k = x.shape
    rows = np.array([jacobian(point) for point in x])
    _, first, second = x[:, RHO, None] ** POWERS @ POLYNOMIALS
    second = second * x[:, SHOCK, None]
    # The last row and column are the cone's, if that binds at the estimate.
    systems = np.zeros((2, n, k + 1, k + 1))
    systems[..., :k, :k] = rows @ rows.mT
    systems[..., k, k] = -1
    hessians = systems[1]
    hessians[:, RHO, RHO] -= second @ residuals
    hessians[:, [RHO, SHOCK], [SHOCK, RHO]] -= (first @ residuals)[:, None]
    slack = np.zeros(n)
    if is_on_cone:
        half_gap, covariance = x @ HALF_GAP[:, None], x @ COVARIANCE[:, None]
        radius = np.hypot(half_gap, covariance)
        normals = HALF_SUM - (half_gap * HALF_GAP + covariance * COVARIANCE) / radius
        tangents = (half_gap * COVARIANCE - covariance * HALF_GAP) / radius
        multiplier = -(rows[0] @ residuals) @ normals[0] / (normals[0] @ normals[0])
        hessians[:, :k, :k] += multiplier * (tangents / radius)[:, :, None] * tangents[:, None]
        hessians[:, k, :k] = hessians[:, :k, k] = normals
        hessians[:, k, k] = 0
        slack = x @ HALF_SUM - radius[:, 0]
    return rows, (first[0], second[0]), systems, slack


@np.errstate(invalid="ignore", divide="ignore")  # a test whose step is 0 has no answer
def robust_inference(values, psi, omega, estimate, is_on_cone, without_growth):
    """Return the robust errors, and the score tests' p-values at the true values."""
    k = len(estimate)
    x = np.vstack([estimate, restricted_fits(values, estimate, without_growth)])
    fitted = np.array([model(point) for point in x])
    rows, (first, second), systems, slack = newton_systems(x, values - fitted[0], is_on_cone)
    inverses = np.linalg.inv(systems)

    response = inverses[1, 0, :k, :k] @ rows[0]
    with_moments = JACKKNIFE * response @ omega
    cov = with_moments @ response.T
    with_residuals = with_moments - cov @ rows[0]
    score_bias = np.zeros(k)
    score_bias[RHO] = with_residuals[RHO] @ second + with_residuals[SHOCK] @ first
    score_bias[SHOCK] = with_residuals[RHO] @ first

    by_score = inverses[:, 1 + np.arange(k), np.arange(k)]  # tests x parameters x (k + 1)
    by_moments = (by_score[:, :, None, :k] @ rows[1:])[:, :, 0]
    steps = (by_moments * (values - fitted[1:])).sum(axis=2) - by_score[..., k] * slack[1:]
    squares = (by_moments.reshape(2 * k, -1) @ psi) ** 2
    total = squares.sum(axis=1)
    noise = np.einsum("qn,qn->q", squares, squares) - total**2 / PEOPLE
    df = np.clip(2 * total**2 / noise, 1, PEOPLE - 1).reshape(2, k)
    errors = np.sqrt(JACKKNIFE * total).reshape(2, k) / PEOPLE

    bias = by_score[..., :k] @ score_bias
    steps -= bias * np.clip(steps / bias, 0, np.minimum(errors / abs(bias), 1))
    steps[:, BETA:COV] = np.maximum(steps[:, BETA:COV], 0)
    each = 2 * stdtr(df, -abs(steps) / errors)
    is_convex = np.linalg.eigvalsh(systems[1, 1:])[:, 1] > 0
    p_values = np.fmax(each[0], each[1] * is_convex)

    gaps = fitted[0] - fitted[1:]
    gap_variances = np.maximum(JACKKNIFE * (gaps @ omega * gaps).sum(axis=1), 1e-300)
    of_gap = chdtrc(min(k, 5), (gaps**2).sum(axis=1) ** 2 / gap_variances)
    return np.sqrt(np.diag(cov)), np.where(of_gap < 1e-3, np.minimum(p_values, of_gap), p_values)


def sandwich_errors(omega, x, free):
    rows = jacobian(x)[free]
    bread = np.linalg.solve(rows @ rows.T, rows)
    errors = np.full(len(x), np.nan)
    errors[free] = np.sqrt((bread @ omega * bread).sum(axis=1))
    return errors


def weighted_test(values, psi, lengths, omega, x):
    basis = np.linalg.qr(jacobian(x).T).Q.T
    residuals = values - model(x)
    left = residuals - basis @ residuals @ basis
    along = basis @ psi
    own = (lengths - np.einsum("kn,kn->n", along, along)) / PEOPLE**2
    one_side = basis @ omega
    both_sides = one_side @ basis.T
    trace = omega.trace() - both_sides.trace()
    square = np.vdot(omega, omega) - 2 * np.vdot(one_side, one_side)
    square += np.vdot(both_sides, both_sides) - own @ own
    gain = PEOPLE**3 / ((PEOPLE - 1) ** 2 * (PEOPLE - 2))
    return chdtrc(trace**2 / square, left @ left * trace / square / gain)


def replicate(y, robust):
    """For each model: estimates, errors, the test of the model and, if `robust`, of the truth."""
    y = y - y.mean(axis=1, keepdims=True)
    psi = np.empty((len(S), PEOPLE))
    for s, first in enumerate(np.flatnonzero(S == T)):
        np.multiply(y[s], y[s:], out=psi[first : first + PERIODS - s])
    mean = psi.mean(axis=1)
    psi -= mean[:, None]
    values = mean * PEOPLE / (PEOPLE - 1)
    omega = psi @ psi.T / PEOPLE**2
    lengths = np.einsum("mn,mn->n", psi, psi)
    found = {}
    for label, names in FITS.items():
        start, free = TRUE[: len(names)], np.ones(len(names), bool)
        if robust:
            x, is_on_cone = fit_process(values, start, free)
            without_growth = found["sty"][0] if found else x
            errors, *tests = robust_inference(values, psi, omega, x, is_on_cone, without_growth)
        else:
            x, free = fit_variances(values, start, free)
            errors, tests = sandwich_errors(omega, x, free), []
        found[label] = x, errors, weighted_test(values, psi, lengths, omega, x), *tests
    return found
