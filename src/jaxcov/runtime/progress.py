"""A progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(title: str, total: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar. By default, only a terminal or notebook has one."""
    if wanted is None:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        wanted = on_terminal or "ipykernel" in sys.modules
    if not wanted:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        line = bar.add_task(title, total=total)
        yield lambda done: bar.advance(line, done)
