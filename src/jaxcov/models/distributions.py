"""Distributions of shocks with free parameters. Each has mean 0 and variance 1."""

import re
from typing import NamedTuple

from jaxcov.errors import JaxcovError
from jaxcov.models.parameters import Slot

MOST_NORMALS = 5
BY_PERSON = "hierarchical"
_KIND = re.compile(rf"(t|arch|garch|mixture(\([2-{MOST_NORMALS}]\))?)(\+{BY_PERSON})?|{BY_PERSON}")


class FreeShocks(NamedTuple):
    """A component's distribution of shocks, and the names of its parameters."""

    kind: str  # "mixture", "t", "arch" or "garch", perhaps with "+hierarchical"; or that alone
    names: tuple[str, ...]


def as_shocks(given: str | None) -> str | None:
    """Check a component's `shocks`, and return None if they are normal."""
    if given in (None, "normal"):
        return None
    if not (isinstance(given, str) and _KIND.fullmatch(given)):
        raise JaxcovError(
            f"Shocks with free parameters are t, arch, garch, mixture, or mixture(K) for up to "
            f"{MOST_NORMALS} normals; {BY_PERSON}; or one of the first and the last, as in "
            f"t+{BY_PERSON}; not {given!r}. Give their values as parameters."
        )
    return given


def normals_in(kind: str) -> int | None:
    """Count the normals in a mixture, or in "", which is one. None for any other kind."""
    if not kind.startswith("mixture"):
        return None if kind else 1
    return int(kind.removeprefix("mixture").strip("()") or 2)


def shock_slots(text: str, stem: str) -> tuple[str, list[Slot]]:
    """Return the kind of shocks, and its parameters. A mixture has the Gibbs sampler's."""

    def slot(name: str, searched: tuple[float, float], **bounds: float) -> Slot:
        return Slot(f"{stem}.{name}", "shape", searched, shapes_only=True, **bounds)  # type: ignore[arg-type]

    dispersion = slot("dispersion", (0.1, 2), lower=0)
    if text == BY_PERSON:
        return text, [dispersion]
    if text.endswith(BY_PERSON):
        kind, slots = shock_slots(text.removesuffix(f"+{BY_PERSON}"), stem)
        return f"{kind}+{BY_PERSON}", [*slots, dispersion]
    if text == "t":
        return text, [slot("df", (2.5, 30), lower=2.05, upper=200)]
    arch = slot("arch", (0.02, 0.7), lower=0, upper=0.99)
    if text == "arch":
        return text, [arch]
    if text == "garch":
        return text, [arch, slot("garch", (0.02, 0.7), lower=0, upper=0.99)]
    n_normals = normals_in(text)
    assert n_normals is not None
    others = range(2, n_normals + 1)  # the first normal has no parameters
    return "mixture", [
        *(slot(f"odds[{k}]", (0.03, 1.5), lower=1e-4) for k in others),
        *(slot(f"spread[{k}]", (1.2, 15), lower=1) for k in others),
        *(slot(f"shift[{k}]", (-1, 1)) for k in others),
    ]
