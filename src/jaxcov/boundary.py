"""What every public call does on the way in and out, so that R can make it through reticulate.

R has no integer literal, so a count arrives as 50.0. And reticulate cannot read the text arrays of
pandas 3: it loses the row names, and leaves a Python object where a column should be. It also loses
an index of categories, or of nullable integers.

pandas is never imported here, because kernels use this module. It is passed around as `pd`.
"""

import functools
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral, Real
from types import ModuleType, SimpleNamespace
from typing import Any, TypeVar, get_args, get_type_hints

Item = TypeVar("Item", bound=Callable[..., Any])

_LARGEST_EXACT = 2**53  # a larger float may not be the number that was typed
_WRAPPERS: set[Callable[..., Any]] = set()  # so that a subclass does not wrap them again


def public(item: Item) -> Item:
    """Mark a function, or a class with its constructor and all its public members.

    An argument whose type names `int`, and not `float`, takes whole floats too, also within lists
    and mappings. Frames and series are returned with their text as Python objects. On a dataclass,
    put this above `@dataclass`, which writes the constructor.
    """
    if not inspect.isclass(item):
        return _wrapped(item)
    for name in dir(item):
        if name.startswith("_") and name != "__init__":
            continue
        member = inspect.getattr_static(item, name)
        if isinstance(member, property) and member.fget not in _WRAPPERS:
            setattr(item, name, property(_wrapped(member.fget)))
        elif isinstance(member, classmethod) and member.__func__ not in _WRAPPERS:
            setattr(item, name, classmethod(_wrapped(member.__func__)))
        elif inspect.isfunction(member) and member not in _WRAPPERS:
            setattr(item, name, _wrapped(member))
    return item


def whole(value: Any) -> Any:
    """Put 50 in place of 50.0. Anything else stays, for the checks further in to refuse."""
    if isinstance(value, Real) and not isinstance(value, Integral):
        number = float(value)
        is_whole = number.is_integer() and abs(number) <= _LARGEST_EXACT
        return int(number) if is_whole else value
    if isinstance(value, Mapping):
        return {key: whole(each) for key, each in value.items()}
    if type(value) in (list, tuple, set):
        return type(value)(map(whole, value))
    dtype = getattr(value, "dtype", None)
    is_array_of_floats = getattr(dtype, "kind", None) == "f"
    return whole(value.tolist()) if is_array_of_floats else value


def _wrapped(function: Any) -> Any:
    """`function`, with whole floats as integers on the way in, and plain text on the way out."""
    # Types are resolved at the first call, when all the classes that they name exist.
    counts = functools.cache(functools.partial(_counts, function))

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        places, names = counts()
        positional = [whole(each) if i in places else each for i, each in enumerate(args)]
        named = {name: whole(each) if name in names else each for name, each in keywords.items()}
        return _convertible(function(*positional, **named))

    _WRAPPERS.add(call)
    return call


def _counts(function: Callable[..., Any]) -> tuple[set[int], set[str]]:
    """The places and the names of the arguments that take whole numbers only."""
    namespace = inspect.unwrap(function).__globals__
    places = set()
    names = set()
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        annotation = _resolved(parameter.annotation, namespace)
        types = list(_types_within(annotation))
        if int in types and float not in types:
            places.add(place)
            names.add(parameter.name)
    return places, names


def _resolved(annotation: object, namespace: dict[str, Any]) -> object:
    """The type that an annotation names, with `Any` for each class that only type checkers see."""
    absent: dict[str, Any] = {}
    while True:
        written = SimpleNamespace(__annotations__={"it": annotation})
        try:
            return get_type_hints(written, namespace, absent)["it"]
        except NameError as error:
            if error.name is None or error.name in absent:
                raise
            absent[error.name] = Any


def _types_within(annotation: object) -> Iterator[object]:
    yield annotation
    for inner in get_args(annotation):
        yield from _types_within(inner)


def _convertible(value: Any) -> Any:
    """A result whose frames and series reticulate can turn into R's."""
    if type(value) is dict:
        return {key: _convertible(each) for key, each in value.items()}
    pd = sys.modules.get("pandas")  # if nothing has imported it, there is no frame
    if pd is None or not isinstance(value, pd.DataFrame | pd.Series):
        return value
    value = value.copy(deep=False)
    if isinstance(value, pd.Series):
        value = _plain_column(pd, value)
    else:
        for place, dtype in enumerate(value.dtypes):
            if isinstance(dtype, pd.StringDtype | pd.CategoricalDtype):
                value.isetitem(place, _plain_column(pd, value.iloc[:, place]))
        value.columns = _plain_index(pd, value.columns)
    value.index = _plain_index(pd, value.index)
    return value


def _plain_column(pd: ModuleType, column: Any) -> Any:
    """A series whose text, or whose categories, are Python objects."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.rename_categories(_plain_index(pd, column.cat.categories))
    if not isinstance(column.dtype, pd.StringDtype):
        return column
    # Rows share one object for each text, so a register's column of ids takes 8 bytes a row.
    codes, texts = column.factorize(use_na_sentinel=False)
    return pd.Series(texts.to_numpy(object)[codes], column.index, object, column.name)


def _plain_index(pd: ModuleType, index: Any) -> Any:
    """An index of Python objects or of NumPy's numbers."""
    if isinstance(index, pd.MultiIndex):
        return index.set_levels([_plain_index(pd, level) for level in index.levels])
    if isinstance(index.dtype, pd.CategoricalDtype | pd.StringDtype):
        return index.astype(object)
    if isinstance(index.dtype, pd.Int64Dtype):
        return index.astype(float if index.hasnans else int)
    return index
