"""The shape of a fit's shocks, for a chain: a fine histogram, with exact higher moments."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, stdtr

from jaxcov.inference.findings import Findings
from jaxcov.likelihood.bayes.mixtures import median_shocks
from jaxcov.models.declaration import Declaration
from jaxcov.models.distributions import shock_slots
from jaxcov.simulation.shocks import ByPerson, Garch, Mixture, Normal, Shocks, StudentT, shocks_at

# In standard deviations. The middle bin is centred on 0, so that sums of bins are bins.
_EDGES = (np.arange(-5000, 5002) - 0.5) / 100


@dataclass(frozen=True, eq=False)
class Shape:
    """With mean 0 and variance 1."""

    cumulative: Float[np.ndarray, " edges"]
    skewness: float
    kurtosis: float  # 3 for a normal. It may be infinite.

    def below(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, _EDGES, self.cumulative, left=0, right=1)

    def summed(self, weights: np.ndarray) -> "Shape":
        """That of a weighted sum of independent draws."""
        weights = weights / np.linalg.norm(weights)
        weights, size = weights[np.abs(weights) > 1e-6], len(_EDGES) - 1
        masses = np.abs([np.diff(self.below(_EDGES / weight)) for weight in weights])
        spectra = np.fft.rfft(np.fft.ifftshift(masses, axes=1))
        total = np.fft.fftshift(np.fft.irfft(spectra.prod(axis=0), size))
        return Shape(
            np.r_[0, np.cumsum(np.maximum(total, 0))],
            self.skewness * np.sum(weights**3),
            3 + (self.kurtosis - 3) * np.sum(weights**4),
        )


NORMAL = Shape(ndtr(_EDGES), 0.0, 3.0)


def fitted_shocks(findings: Findings, declaration: Declaration, values: dict[str, float]) -> Shocks:
    """A component's. A posterior's mixtures and dispersions are at their medians."""
    if declaration.distribution:
        kind, names = declaration.distribution
        return shocks_at(kind, [values[name] for name in names])
    text, extras = median_shocks(findings.posterior or {}, declaration.stem)
    if not text:
        return Normal()
    kind, slots = shock_slots(text, declaration.stem)
    return shocks_at(kind, [extras[slot.name] for slot in slots])


def shape_of(shocks: Shocks) -> Shape | None:
    """Given the person's variance at the time. None if that is normal."""
    if isinstance(shocks, ByPerson):
        return shape_of(shocks.shared)
    if isinstance(shocks, StudentT):
        df = float(shocks.df)
        kurtosis = 3 + 6 / (df - 4) if df > 4 else np.inf
        return Shape(stdtr(df, _EDGES * (df / (df - 2)) ** 0.5), 0.0, kurtosis)
    if not isinstance(shocks, Mixture):
        return None
    shares, mean, sd = np.diff(shocks.edges, prepend=0, append=1), shocks.means, shocks.deviations
    return Shape(
        ndtr((_EDGES[:, None] - mean) / sd) @ shares,
        float(shares @ (mean**3 + 3 * mean * sd**2)),
        float(shares @ (mean**4 + 6 * mean**2 * sd**2 + 3 * sd**4)),
    )


def moving_variances(shocks: Shocks) -> list[str]:
    """Words for what no `Shape` holds."""
    if isinstance(shocks, ByPerson):
        return ["the variances by person", *moving_variances(shocks.shared)]
    return ["the ARCH"] if isinstance(shocks, Garch) else []
