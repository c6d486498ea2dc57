"""What to say to someone who has named a file, but not its columns."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from jaxcov.errors import MissingOptions, listing, option
from jaxcov.tables.columns import fold, tidy

_PAY = "(wage|wg|earn|inc|pay|salary|lohn)"
# For each option, patterns for the name of its column, from the likeliest. They only suggest.
_USUAL_NAMES = {
    "id": ("id|pid|nr|idcode|persnr|person|individual|worker", ".*[_ ]id|id[_ ].*|(hh|person)id"),
    "time": ("year|time|period|quarter|syear|yr|jahr|t", ".*year|wave|date|month"),
    "y": (f"(l|ln|log)[_ ]?{_PAY}.*", "u?y|resid.*", f".*{_PAY}.*"),
    "experience": ("exp|exper|experience|potexp",),
}
_MEANINGS = {"id": "the person", "time": "the period", "y": "log earnings", "model": "the process"}
_DATED = re.compile(r"(.*\D)(?:19|20)?\d\d(?:q\d)?", re.IGNORECASE)
_FEWEST_WAVES = 3  # of columns with one stub, that make a table look wide
_COLUMNS_SHOWN = 40


def unnamed(options: Mapping[str, object]) -> list[str]:
    """List the roles that a panel needs and that these options give to no column."""
    needed = ("y",) if options.get("wide") else ("id", "time", "y")
    return [role for role in needed if options.get(role) in (None, (), [])]


def refusal(
    source: str,
    columns: Sequence[str],
    options: Mapping[str, object],
    others: Mapping[str, str],
) -> MissingOptions:
    """Name all that is missing, list the columns, and guess at each.

    `others` has further options that are missing, each with a value to try.
    """
    names = [tidy(name) for name in columns if tidy(name)]
    roles = unnamed(options)
    missing = [f"{option(name)} ({_MEANINGS[name]})" for name in [*others, *roles]]
    shown = listing((repr(name[:40]) for name in names), _COLUMNS_SHOWN) or "none"
    message = f"Still needed: {listing(missing)}.\nThe columns of {source} are: {shown}."
    return MissingOptions(message, {**others, **_guesses(names, roles, options)})


def _guesses(
    names: list[str], roles: list[str], options: Mapping[str, object]
) -> dict[str, object]:
    taken = [fold(value) for value in options.values() if isinstance(value, str)]
    free = [name for name in names if fold(name) not in taken]
    stubs = _stubs(free)
    has_time = options.get("time") or _usual("time", free)
    if options.get("wide") or (stubs and not has_time):
        guesses: dict[str, object] = {} if options.get("wide") else {"wide": True}
        if "y" in roles:
            guesses["y"] = _usual("y", stubs) or next(iter(stubs), "STUB")
        return guesses

    guesses = {role: _usual(role, free) or "COLUMN" for role in roles}
    # Without it, a panel with late entrants would be refused next.
    experience = _usual("experience", free)
    if experience and not options.get("experience"):
        guesses["experience"] = experience
    return guesses


def _usual(role: str, names: list[str]) -> str | None:
    """Give the first of the names that is usual for this role."""
    for pattern in _USUAL_NAMES[role]:
        for name in names:
            if re.fullmatch(pattern, name, re.IGNORECASE):
                return name
    return None


def _stubs(names: list[str]) -> list[str]:
    """List what several names share before a period, as `y` in `y1984`."""
    counts = Counter(match[1] for name in names if (match := _DATED.fullmatch(name)))
    return [stub for stub, n_waves in counts.items() if n_waves >= _FEWEST_WAVES]
