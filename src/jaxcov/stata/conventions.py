"""gmmcovearn's model numbers, parameter names and starting values."""

from collections.abc import Sequence
from dataclasses import dataclass

from jaxcov.errors import JaxcovError, listing, require_choice
from jaxcov.models.cells import Grid
from jaxcov.models.model import Model
from jaxcov.models.presets import sample_clock_model

StartingValues = str | Sequence[float] | None

# gmmcovearn's own starting values. Every other parameter is a loading, and starts at 1.
_DEFAULT_STARTS = {
    "sigalpha": 0.5,
    "rho": 0.5,
    "sigv1": 0.1,
    "sige": 0.1,
    "sigbeta": 0.0,
    "covalphabeta": 0.0,
    "sigw": 0.0,
    "theta": -0.5,
}


@dataclass(frozen=True)
class NumberedModel:
    """The model that one of gmmcovearn's model numbers stands for."""

    modeln: int
    release: bool  # the numbering is that of release 1.0.1, not that of the 2010 paper
    ma: bool
    growth: bool
    walk: bool

    @property
    def model(self) -> Model:
        """The preset with the same components."""
        return sample_clock_model(ma=self.ma, growth=self.growth, walk=self.walk)

    def names(self, grid: Grid) -> dict[str, str]:
        """Map gmmcovearn's names of the parameters to ours, in the order of `stvalue`."""
        waves = [grid.calendar.label(wave) for wave in grid.waves]
        names = {"sigalpha": "var_alpha", "rho": "rho", "sigv1": "var_initial", "sige": "var_shock"}
        names |= _loading_names("l", "lambda", waves)
        names |= _loading_names("p", "p", waves)
        names |= _loading_names("q" if self.release else "cp", "cp", grid.cohort_labels)
        names |= _loading_names("s" if self.release else "ct", "ct", grid.cohort_labels)
        if self.growth:
            names["sigbeta"] = "var_beta"
            names["covalphabeta"] = "cov_alpha_beta"
        if self.walk:
            names["sigw"] = "var_walk"
        if self.ma:
            names["theta"] = "theta"
        return names


def _loading_names(theirs: str, ours: str, labels: Sequence[str]) -> dict[str, str]:
    """Map `l2` to `lambda[1981]`, and so on. The first loading is 1, so it has no name."""
    return {f"{theirs}{i}": f"{ours}[{label}]" for i, label in enumerate(labels[1:], start=2)}


def interpret(modeln: int, cohortn: int, expvar: str | None, agevar: str | None) -> NumberedModel:
    """Work out which model is meant. The other options tell which numbering is in use.

    Models 5 to 8 have cohorts in the paper's numbering, and a random walk in the release's.
    """
    require_choice("modeln", modeln, range(1, 9))
    if expvar and agevar:
        raise JaxcovError("Give expvar (release 1.0.1) or agevar (the 2010 paper), not both.")
    release = bool(expvar) or (cohortn > 1 and modeln <= 4)
    return NumberedModel(
        modeln,
        release,
        ma=modeln % 2 == 0,
        growth=modeln in (3, 4, 7, 8),
        walk=release and modeln >= 5,
    )


def starting_values(names: Sequence[str], stvalue: StartingValues) -> list[float]:
    """Read a value for each of `names` from `stvalue`, or else give gmmcovearn's defaults."""
    if stvalue is None:
        return [_DEFAULT_STARTS.get(name, 1.0) for name in names]
    items = stvalue.replace(",", " ").split() if isinstance(stvalue, str) else list(stvalue)
    if len(items) != len(names):
        raise JaxcovError(
            f"stvalue has {len(items)} values, but this model takes {len(names)}, in this order: "
            f"{listing(names, 200)}."
        )
    try:
        return [float(item) for item in items]
    except (TypeError, ValueError):
        raise JaxcovError(
            f"stvalue must be numbers with commas between, not {stvalue!r}."
        ) from None
