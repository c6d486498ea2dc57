"""Options that are declared once, as the fields of a dataclass, and taken by many functions.

A field gives an option's name, type and default, and `metadata["help"]` its description. The
command line reads the same fields, and a recipe is checked against the signature made here.
"""

import dataclasses
import difflib
import functools
import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeVar

_Item = TypeVar("_Item", bound=Callable[..., Any])
_Group = TypeVar("_Group")
_Class = TypeVar("_Class", bound=type)

_HELP_WIDTH = 92


def described(text: str, default: object = None) -> Any:
    """A field with its default, and the text that `help` and the command line show."""
    return dataclasses.field(default=default, metadata={"help": text})


def documented(group: _Class) -> _Class:
    """List the fields of a dataclass under `Args:` in its docstring."""
    group.__doc__ = _documented(group.__doc__ or "", dataclasses.fields(group))
    return group


def takes(
    *groups: type, but: Collection[str] = (), required: Collection[str] = ()
) -> Callable[[_Item], _Item]:
    """Make the fields of these dataclasses the `**options` of a function, or of a constructor.

    The options appear in its signature, and at the end of the `Args:` of its docstring. It
    receives every one, with the defaults filled in. Any other keyword is refused.

    Args:
        groups: The dataclasses.
        but: Fields to leave out.
        required: Fields that lose their default.
    """
    # Groups may inherit the same field.
    every = {field.name: field for group in groups for field in dataclasses.fields(group)}
    options = [field for name, field in every.items() if name not in but]

    def decorate(item: Any) -> Any:
        if inspect.isclass(item):
            item.__init__ = _taking(item.__init__, options, required)  # type: ignore[method-assign]
        else:
            item = _taking(item, options, required)
        item.__doc__ = _documented(item.__doc__ or "", options)
        return item

    return decorate


def options_for(group: type, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `options` that are fields of the dataclass `group`."""
    names = {field.name for field in dataclasses.fields(group)}
    return {name: value for name, value in options.items() if name in names}


def grouped(group: type[_Group], options: Mapping[str, Any]) -> _Group:
    """The dataclass `group`, made of those of the `options` that are its fields."""
    return group(**options_for(group, options))


def _taking(
    function: Callable[..., Any], options: Sequence[dataclasses.Field], required: Collection[str]
) -> Callable[..., Any]:
    """`function`, with the `options` in place of its last parameter, which is `**options`."""
    written = inspect.signature(function)
    *own, _ = written.parameters.values()
    added = [_parameter(option, option.name in required) for option in options]
    signature = written.replace(parameters=[*own, *added])
    called = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in signature.parameters:
                raise _unexpected(called, name, signature.parameters)
        try:
            bound = signature.bind(*args, **keywords)
        except TypeError as error:
            raise TypeError(f"{called}(): {error}") from None
        bound.apply_defaults()
        return function(*bound.args, **bound.kwargs)

    vars(call)["__signature__"] = signature
    return call


def _parameter(option: dataclasses.Field, is_required: bool) -> inspect.Parameter:
    default = inspect.Parameter.empty if is_required else option.default
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(option.name, kind, default=default, annotation=option.type)


def _unexpected(called: str, name: str, known: Collection[str]) -> TypeError:
    nearest = difflib.get_close_matches(name, known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return TypeError(f"{called}() got an unexpected keyword argument {name!r}.{hint}")


def _documented(docstring: str, options: Sequence[dataclasses.Field]) -> str:
    """The docstring, with an entry for each option after those of its section `Args:`."""
    before, heading, rest = inspect.cleandoc(docstring).partition("Args:\n")
    own_entries, gap, after = rest.partition("\n\n")
    entries = [own_entries] if own_entries else []
    if not heading:
        heading = "\n\nArgs:\n"
    for option in options:
        text = f"{option.name}: {option.metadata['help']}"
        entries.append(
            textwrap.fill(text, _HELP_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)
        )
    return before + heading + "\n".join(entries) + gap + after
