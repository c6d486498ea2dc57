"""The distribution of a fit's shocks, for a chain: a fine histogram, with exact higher moments."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, stdtr

from jaxcov.likelihood.bayes.mixtures import median_shocks
from jaxcov.models.declaration import Declaration
from jaxcov.models.distributions import shock_slots
from jaxcov.simulation.shocks import ByPerson, Garch, Mixture, Normal, Shocks, StudentT, shocks_at

# The edges of the bins, which are a hundredth of a standard deviation wide and reach out to 50.
# The middle bin is centred on 0, so that sums of bins are bins.
_EDGES = (np.arange(-5000, 5002) - 0.5) / 100


@dataclass(frozen=True, eq=False)
class ShockDistribution:
    """The distribution of a shock with mean 0 and variance 1."""

    cumulative: Float[np.ndarray, " edges"]
    skewness: float
    kurtosis: float  # 3 for a normal. It may be infinite.

    def cdf(self, values: Float[np.ndarray, "*values"]) -> Float[np.ndarray, "*values"]:
        """Give the probability of a shock below each value."""
        return np.interp(values, _EDGES, self.cumulative, left=0, right=1)

    def summed(self, weights: Float[np.ndarray, " draws"]) -> "ShockDistribution":
        """Find the distribution of a weighted sum of independent draws, scaled to variance 1.

        The histograms are convolved by Fourier transform. Cumulants add, so the skewness is
        multiplied by `sum w^3`, and the excess kurtosis by `sum w^4`.
        """
        weights = weights / np.linalg.norm(weights)
        weights = weights[np.abs(weights) > 1e-6]
        n_bins = len(_EDGES) - 1
        # A negative weight reverses the edges, and so the sign of the differences.
        histograms = np.abs([np.diff(self.cdf(_EDGES / weight)) for weight in weights])
        spectra = np.fft.rfft(np.fft.ifftshift(histograms, axes=1))
        histogram = np.fft.fftshift(np.fft.irfft(spectra.prod(axis=0), n_bins))
        return ShockDistribution(
            cumulative=np.r_[0, np.cumsum(np.maximum(histogram, 0))],
            skewness=self.skewness * np.sum(weights**3),
            kurtosis=3 + (self.kurtosis - 3) * np.sum(weights**4),
        )


NORMAL = ShockDistribution(ndtr(_EDGES), 0.0, 3.0)


def fitted_shocks(
    declaration: Declaration,
    values: Mapping[str, float],
    posterior: Mapping[str, Float[np.ndarray, "chains draws"]],
) -> Shocks:
    """Look up a component's shocks. A posterior's mixtures and dispersions are at their medians."""
    if declaration.distribution:
        kind, names = declaration.distribution
        return shocks_at(kind, [values[name] for name in names])
    text, extras = median_shocks(posterior, declaration.stem)
    if not text:
        return Normal()
    kind, slots = shock_slots(text, declaration.stem)
    return shocks_at(kind, [extras[slot.name] for slot in slots])


def distribution_of(shocks: Shocks) -> ShockDistribution | None:
    """Tabulate a shock's distribution, given the person's variance at the time. None is normal."""
    if isinstance(shocks, ByPerson):
        return distribution_of(shocks.shared)
    if isinstance(shocks, StudentT):
        df = float(shocks.df)
        sd = (df / (df - 2)) ** 0.5
        kurtosis = 3 + 6 / (df - 4) if df > 4 else np.inf
        return ShockDistribution(stdtr(df, _EDGES * sd), 0.0, kurtosis)
    if not isinstance(shocks, Mixture):
        return None
    shares = np.diff(shocks.edges, prepend=0, append=1)
    means = shocks.means
    sds = shocks.deviations
    # These are each normal's moments about 0, which is the mixture's mean.
    third_moments = means**3 + 3 * means * sds**2
    fourth_moments = means**4 + 6 * means**2 * sds**2 + 3 * sds**4
    return ShockDistribution(
        cumulative=ndtr((_EDGES[:, None] - means) / sds) @ shares,
        skewness=float(shares @ third_moments),
        kurtosis=float(shares @ fourth_moments),
    )


def moving_variances(shocks: Shocks) -> list[str]:
    """Name the ways in which the shocks' variance moves, which no one distribution can hold."""
    if isinstance(shocks, ByPerson):
        return ["the variances by person", *moving_variances(shocks.shared)]
    return ["the ARCH"] if isinstance(shocks, Garch) else []
