"""The progress bar of the commands that work through frames."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

from rangefeed.files.summaries import counted


@contextlib.contextmanager
def progress_bar(total: int | None, hidden: bool = False) -> Iterator[Callable[..., None]]:
    """Yields a function of the work done, in `total`'s unit, and of any frames so far.

    The bar is on standard error if that is a terminal, and leaves no trace.
    """
    if hidden or not sys.stderr.isatty():
        yield lambda done, frames=0: None
        return
    columns = (BarColumn(), TaskProgressColumn(), "{task.description}", TimeRemainingColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=total)
        yield lambda done, frames=0: bar.update(
            task, completed=done, description=counted(frames, "frame") if frames else ""
        )
