"""What a good applied economist writes: vectorised NumPy, and SciPy with finite differences.

Nothing here imports JAX or jaxcov.
"""

import time

import numpy as np
from scipy.optimize import OptimizeResult, least_squares, leastsq


def fit(model, values, start, method="lm", lower=-np.inf):
    """By `leastsq`, which is SciPy's fastest route to "lm", or by "trf", which takes bounds."""

    def residuals(x):
        return model(x) - values

    if method == "trf":
        return least_squares(residuals, start, bounds=(lower, np.inf), x_scale="jac")
    x, _ = leastsq(residuals, start)
    gaps = residuals(x)
    return OptimizeResult(x=x, cost=gaps @ gaps / 2)


def faster_method(model, values, start):
    times = {}
    for method in ("lm", "trf") * (3 if len(values) < 1000 else 1):
        began = time.perf_counter()
        fit(model, values, start, method)
        times[method] = time.perf_counter() - began
    return min(times, key=times.get)


def masked_covariances(y):
    """Pairwise covariances of the columns of `y`, which has NaNs, and the counts behind them."""
    seen = (~np.isnan(y)) * 1.0
    y = np.nan_to_num(y)
    n, sums = seen.T @ seen, y.T @ seen
    with np.errstate(divide="ignore", invalid="ignore"):
        return (y.T @ y - sums * sums.T / n) / (n - 1), n


def ar_model(n_periods):
    """Parameters: var_alpha, rho, var_initial, var_shock, then p and lambda from period 2."""
    s, t = np.triu_indices(n_periods)
    lag, steps = t - s, np.arange(n_periods)

    def model(x):
        p, loading = np.ones((2, n_periods))
        p[1:], loading[1:] = x[4 : 3 + n_periods], x[3 + n_periods :]
        decay = x[1] ** steps
        squares = decay * decay
        variance = x[2] * squares + x[3] * (squares.cumsum() - squares)
        return x[0] * p[s] * p[t] + (loading * variance)[s] * loading[t] * decay[lag]

    return model


def accumulated(shocks, rho):
    """The variance of an AR(1), by cohort and period, from that of its shocks."""
    elapsed = np.arange(shocks.shape[1]) - np.arange(shocks.shape[1])[:, None]
    return shocks @ np.triu((rho ** (2 * np.arange(shocks.shape[1])))[elapsed])


def guvenen_model(entries, waves, cohort, s, t):
    """By entry cohort. Parameters are in the order of jaxcov's results, with loadings squared.

    Some loadings are estimated at 0, where SciPy sticks or crawls unless it is given their squares.
    """
    periods = np.arange(entries.min(), waves[-1] + 1)
    wave_of, started = np.searchsorted(waves, periods), periods >= entries[:, None]
    h_s, h_t, lag = s - entries[cohort], t - entries[cohort], t - s
    at_s, lags = cohort * len(periods) + s - periods[0], np.arange(len(waves))
    sums, products, (variances,) = (h_s + h_t) * 1.0, h_s * h_t * 1.0, np.nonzero(lag == 0)
    variance_wave = np.searchsorted(waves, s[variances])

    def model(x):
        alpha, beta, covariance, rho, shock, transitory = x[:6]
        split = 4 + len(waves)
        loading = np.concatenate([[1], x[6:split], x[split - 1 : split]])
        phi = np.concatenate([[1], x[split:]])
        variance = accumulated(started * (shock * loading[wave_of]), rho)
        fitted = (
            alpha + covariance * sums + beta * products + variance.take(at_s) * (rho**lags)[lag]
        )
        fitted[variances] += (transitory * phi)[variance_wave]
        return fitted

    return model


def hoffmann_model(n_quarters, entries, cohort, s, t):
    """Quarters count from 0. Parameters are in the order of jaxcov's results."""
    quarters, n_years = np.arange(n_quarters), n_quarters // 4
    h = quarters - entries[:, None]
    basis = np.where(h > 0, h, 0.0)[..., None] ** np.arange(5) * (h > 0)[..., None]
    at_s, h_t, lag = cohort * n_quarters + s, (t - entries[cohort]) * 1.0, t - s
    (variances,) = np.nonzero(lag == 0)

    def model(x):
        alpha, beta, covariance, walk, rho, initial = x[:6]
        p, loading = np.ones((2, n_years))
        p[2:], loading[2:] = x[12 : 10 + n_years], x[10 + n_years :]
        p, loading = p.repeat(4), loading.repeat(4)
        variance = accumulated((basis @ x[6:11] + initial * (h == 0)) * loading**2, rho)
        level, slope = p * (alpha + (covariance + walk) * h), p * (covariance + beta * h)
        fitted = (level.take(at_s) + slope.take(at_s) * h_t) * p.take(t)
        fitted += variance.take(at_s) * (rho**quarters).take(lag)
        fitted[variances] += x[11]
        return fitted

    return model
