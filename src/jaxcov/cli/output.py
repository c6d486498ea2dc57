"""What commands print, and their exit status."""

import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import TYPE_CHECKING, Any, TextIO, cast

from jaxcov.errors import JaxcovError

if TYPE_CHECKING:
    import pandas as pd

NOT_CONVERGED = 3  # the exit status


def warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def print_json(record: object) -> None:
    print(json.dumps(record, indent=1, allow_nan=False))


def records(table: "pd.DataFrame") -> list[dict[str, Any]]:
    """Return a table's rows for JSON, with null for any number that is not finite."""
    from jaxcov.report.record import plain

    return plain(table.to_dict("records"))


def show_warning(message: object, *_: object, **__: object) -> None:
    """Print a warning with no file or line. It takes the place of `warnings.showwarning`."""
    warn(str(message))


@contextmanager
def forgiving_stderr() -> Iterator[None]:
    """Let a command go on when its warnings cannot be printed."""
    with redirect_stderr(cast(TextIO, _Forgiving(sys.stderr))):
        yield


@contextmanager
def forgiving_stdout() -> Iterator[None]:
    """Let a command go on when its output cannot be printed.

    Lost output is an error at the end, unless a reader such as head had seen enough.
    """
    stream = _Forgiving(sys.stdout)
    try:
        with redirect_stdout(cast(TextIO, stream)):
            yield
    finally:
        stream.flush()
    if stream.failure is not None and not isinstance(stream.failure, BrokenPipeError):
        raise JaxcovError(
            f"Could not write to standard output: {stream.failure.strerror}. Send it elsewhere."
        )


class _Forgiving:
    """A stream on which printing never fails, so that a command goes on to write its files."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream  # None if it was closed before we started
        self.encoding = getattr(stream, "encoding", None) or "utf-8"
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        printable = text.encode(self.encoding, "backslashreplace").decode(self.encoding)
        self._attempt(lambda stream: stream.write(printable))
        return len(text)

    def flush(self) -> None:
        self._attempt(lambda stream: stream.flush())

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _attempt(self, action: Callable[[TextIO], object]) -> None:
        """Act on the stream. After a first failure, keep that and write no more."""
        if self._stream is None or self.failure is not None:
            return
        try:
            action(self._stream)
        except OSError as error:
            self.failure = error
            # Or Python would fail on what is left in the buffer as it exits.
            with suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())
