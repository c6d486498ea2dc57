"""How jaxcov refuses bad input, and how it remarks on doubtful input."""

import difflib
import inspect
import json
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

# From an option's keyword and its value, or None, to the words that a user would type.
Spelling = Callable[[str, object], str]
_METHODS = ("distance_test",)  # flags that are no keyword in Python


def as_keyword(name: str, value: object) -> str:
    """An option as it is typed in Python."""
    if name in _METHODS:
        return f"{name}()"
    if value is None:
        return f"{name}="
    if isinstance(value, str):
        return f"{name}={json.dumps(value, ensure_ascii=False)}"
    return f"{name}={value}"


_spelling: ContextVar[Spelling] = ContextVar("spelling", default=as_keyword)


def option(name: str, value: object = None) -> str:
    """An option for a message, named by its keyword and spelt by the front end in use."""
    return _spelling.get()(name, value)


def current_spelling() -> Spelling:
    """The spelling in use, to hand to another thread or process."""
    return _spelling.get()


@contextmanager
def spelling_options(spelling: Spelling) -> Iterator[None]:
    """Within this block, messages name options as `spelling` does."""
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)


class JaxcovError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class MissingOptions(JaxcovError):
    """Options that were needed and not given. `to_try` spells a guess at each."""

    def __init__(self, cause: str, guesses: Mapping[str, object]) -> None:
        super().__init__(cause, guesses)
        self.cause = cause
        self.to_try = [option(name, value) for name, value in guesses.items()]

    def __str__(self) -> str:
        return f"{self.cause}\nTry adding: {', '.join(self.to_try)}"


class JaxcovWarning(UserWarning):
    """A result exists, but something about it needs attention. `code` is that of its notice."""

    code = ""


@dataclass(frozen=True)
class Notice:
    """A remark that travels with the data into the result.

    Attributes:
        code: A short name that stays the same in later versions, for programs to match on.
        message: What happened, and any remedy.
        warning: False for a note, which is not issued as a `JaxcovWarning`.
    """

    code: str
    message: str
    warning: bool = True


def notice_records(notices: Iterable[Notice]) -> list[dict[str, str]]:
    """The notices as JSON shows them."""
    return [{"code": notice.code, "message": notice.message} for notice in notices]


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Join items for a message, counting those beyond `limit`."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def unknown(kind: str, name: object, known: Iterable[object]) -> JaxcovError:
    """The error for a name that is not among `known`, with the nearest match."""
    choices = [str(choice) for choice in known]
    near = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return JaxcovError(f"There is no {kind} {name!r}.{hint} Choose from: {listing(choices, 20)}.")


def require_choice(kind: str, name: object, known: Iterable[object]) -> None:
    """Refuse `name` unless it is among `known`."""
    choices = list(known)
    if name not in choices:
        raise unknown(kind, name, choices)


def require_count(name: str, value: object, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise JaxcovError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def announce(notices: Iterable[Notice]) -> None:
    """Issue the warnings among them, as from the line that called jaxcov."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("jaxcov."):
        level += 1
        frame = frame.f_back
    for notice in notices:
        if notice.warning:
            warning = JaxcovWarning(notice.message)
            warning.code = notice.code
            warnings.warn(warning, stacklevel=level)
