"""The files of settings that users write: reading them, checking them, and naming their keys."""

import datetime as dt
import inspect
import json
import re
import reprlib
import tomllib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace, UnionType
from typing import Any, NamedTuple, Union, get_args, get_origin, get_type_hints

from jaxcov.errors import JaxcovError, require_choice
from jaxcov.files import PathLike, read_text, require_format

MAX_DEPTH = 32  # far beyond any real file, and far within Python's own limit
# TOML's four kinds of string, which may be left open, and its comments.
_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|"(?:\\.|[^"\\\n])*+"?|'''
    r"""'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?|#[^\n]*""",
    re.DOTALL,
)
# What messages call each type that a file can hold.
_WORDS: dict[type, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    dt.date: "a date",
}


def read_toml(path: PathLike, newest_format: int) -> dict[str, Any]:
    """The content of a TOML file, less its key `format`, which is checked if it is there."""
    content = toml_from_text(read_text(path), path)
    require_format(path, content.pop("format", 1), newest_format)
    return content


def toml_from_text(text: str, source: PathLike) -> dict[str, Any]:
    """The content of some TOML. A refusal names its `source`."""
    advice = (
        'Put text in quotes, as also a name with brackets ("p[1983]" = 1), and Windows paths in '
        "single quotes."
    )
    return _parse(text, source, _toml, "TOML", advice)


def read_json(path: PathLike) -> Any:
    """The content of a JSON file."""
    return _parse(read_text(path), path, json.loads, "JSON", "Correct it, or write it again.")


def _toml(text: str) -> dict[str, Any]:
    # The parser's time and memory grow with the square of a dotted key's length.
    pieces = re.split(r"[\n=,\[\]{}]", _TEXT_OR_COMMENT.sub("", text))
    if any(piece.count(".") > MAX_DEPTH for piece in pieces):
        raise RecursionError
    return tomllib.loads(text)


def _parse(
    text: str, path: PathLike, parser: Callable[[str], Any], language: str, advice: str
) -> Any:
    try:
        content = parser(text)
        if _is_too_deep(content):
            raise RecursionError
    except RecursionError:
        raise JaxcovError(
            f"{path} nests lists, tables or dotted keys too deeply. The limit is {MAX_DEPTH} "
            "levels. Check that it is the right file."
        ) from None
    except ValueError as error:
        raise JaxcovError(f"{path} is not valid {language}: {error}. {advice}") from None
    return content


def _is_too_deep(content: object) -> bool:
    """Whether lists and tables lie within each other more than `MAX_DEPTH` deep."""
    level = [content]
    for _ in range(MAX_DEPTH):
        members = [member for value in level for member in _members(value)]
        level = [member for member in members if isinstance(member, dict | list)]
    return bool(level)


def _members(value: object) -> Iterable[object]:
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list) else ()


class Schema(NamedTuple):
    """The keys that a table may have, with their types, and those that it must have."""

    types: Mapping[str, Any]
    required: Collection[str] = ()

    @classmethod
    def of(cls, function: Callable[..., Any], but: Collection[str] = (), **more: Any) -> "Schema":
        """A function's arguments, less `but`. `more` adds keys, or gives them other types."""
        parameters = inspect.signature(function).parameters.values()
        named = [p for p in parameters if p.name != "self" and p.name not in but]
        # Only these are resolved: the others may name types that are imported for checking only.
        written = {p.name: p.annotation for p in named if p.name not in more}
        namespace = vars(inspect.getmodule(function))
        types = get_type_hints(SimpleNamespace(__annotations__=written), namespace)
        required = [p.name for p in named if p.default is p.empty]
        return cls(types | more, required)

    def check(self, table: Mapping[str, Any], noun: str = "setting") -> None:
        """Refuse a key that is unknown, of the wrong type, or needed and absent."""
        for name, value in table.items():
            require_choice(noun, name, self.types)
            require_type(name, value, self.types[name])
        for name in self.required:
            if name not in table:
                raise JaxcovError(f"The {noun} {name} is needed. Add a line `{name} = ...`.")


def require_type(name: str, value: object, annotation: Any) -> None:
    """Refuse a setting's value unless it is of the type that `annotation` names."""
    import msgspec

    kinds = _alternatives(annotation)
    for kind in kinds:  # one at a time, as msgspec takes no union of text and a date
        try:
            msgspec.convert(value, kind)
            return
        except msgspec.ValidationError:
            continue
    raise JaxcovError(f"{name} must be {_words(kinds)}, not {reprlib.repr(value)}.")


def _alternatives(annotation: Any) -> list[Any]:
    """The members of a union, with a list for any kind of iterable."""
    origin = get_origin(annotation)
    inner = get_args(annotation)
    if origin in (Union, UnionType):
        return [kind for member in inner for kind in _alternatives(member)]
    if origin and issubclass(origin, Iterable) and not issubclass(origin, Mapping):
        return [list[inner[0]]]  # type: ignore[valid-type]
    return [annotation]


def _words(kinds: list[Any]) -> str:
    """The types among `kinds` that a file can hold, in words for a message."""
    words = []
    for kind in kinds:
        origin = get_origin(kind) or kind
        inner = get_args(kind)
        if origin in (list, dict, Mapping):
            whole = "a list" if origin is list else "a table"
            each = _words(_alternatives(inner[-1])) if inner else ""
            words.append(f"{whole} (each value {each})" if each else whole)
        elif kind in _WORDS:
            words.append(_WORDS[kind])
    return " or ".join(words)


def as_setting(name: str, value: object) -> str:
    """An option as a line of TOML, for `errors.spelling_options`."""
    if value is None:
        return f"`{name}`"
    if name == "missing" and isinstance(value, str):
        value = [value]
    return f"{name} = {json.dumps(value, ensure_ascii=False, default=str)}"


@contextmanager
def within(place: str) -> Iterator[None]:
    """Begin any refusal with the file, or the part of one, that it is about."""
    try:
        yield
    except JaxcovError as error:
        raise JaxcovError(f"{place}: {error}") from error


def flattened(table: Mapping[str, Any]) -> dict[str, Any]:
    """A table with dotted keys, such as `fast.rho`, which TOML reads as tables within tables."""
    flat = {}
    for key, value in table.items():
        if isinstance(value, dict):
            for inner_key, inner_value in flattened(value).items():
                flat[f"{key}.{inner_key}"] = inner_value
        else:
            flat[key] = value
    return flat
