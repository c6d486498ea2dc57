"""The names of a panel's groups, and work on each that one group's failure does not stop."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from jaxcov.errors import JaxcovError, Notice

_Key = TypeVar("_Key")
_Given = TypeVar("_Given")
_Made = TypeVar("_Made")


class Group(str):
    """A group's value as text, which also knows what it is a value of."""

    __slots__ = ("column",)
    column: str

    def __new__(cls, value: str, column: str = "") -> "Group":
        group = super().__new__(cls, value)
        group.column = column
        return group


def group_words(key: object) -> str:
    """A group's name, such as `black = 1` or `(educ >= 16) = 1`. A user's own key stays."""
    if not isinstance(key, Group):
        return str(key)
    is_plain_name = all(letter.isalnum() or letter in "_ ." for letter in key.column)
    column = key.column if is_plain_name else f"({key.column})"
    return f"{column} = {key}"


def in_group(key: object, message: object) -> str:
    """A message, with the group that it is about."""
    return f"In group {group_words(key)}: {message}"


def for_each(
    groups: Mapping[_Key, _Given], work: Callable[[_Given], _Made]
) -> tuple[dict[_Key, _Made], list[Notice]]:
    """Do `work` on each group. Returns the results, and a warning for each group that was refused.

    If all were refused, the first refusal is raised.
    """
    made = {}
    refusals = []
    for key, given in groups.items():
        try:
            made[key] = work(given)
        except JaxcovError as error:
            refusals.append(in_group(key, error))
    if refusals and not made:
        raise JaxcovError(refusals[0])
    return made, [Notice("group_failed", f"{text} The group is left out.") for text in refusals]
