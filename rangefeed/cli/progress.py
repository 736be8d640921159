"""The progress bar of the commands that work through frames."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

from rangefeed.files.summaries import counted


@contextlib.contextmanager
def progress_bar(total: int | None, hidden: bool = False) -> Iterator[Callable[..., None]]:
    """Shows a progress bar, and yields a function that takes the work done and the frame count.

    The work is in the unit of `total`. The bar is drawn only if standard error is a terminal, and
    is erased at the end.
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
