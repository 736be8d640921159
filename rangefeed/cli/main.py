"""The `rangefeed` command: its subcommands, its process settings and its exit statuses."""

import os
import sys
from importlib.metadata import version
from typing import Annotated, NoReturn

import typer

from rangefeed import compiled
from rangefeed.cli import decode, demo, encode, inspect, intersect, replay, run, simulate
from rangefeed.config.errors import UserError, printable
from rangefeed.service import memory

_READER_LEFT, _USAGE_ERROR, _INTERRUPTED = 1, 2, 130  # typer too gives 1 for a closed pipe

app = typer.Typer(
    context_settings={"help_option_names": ["-h", "--help"]},
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    run.run,
    demo.demo,
    decode.decode,
    encode.encode,
    inspect.inspect,
    replay.replay,
    simulate.simulate,
    intersect.intersect,
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def root(
    context: typer.Context,
    show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """MISB ST 1002 range imagery from MPEG-TS/UDP to MQTT.

    Example: rangefeed demo
    """
    if show_version or context.invoked_subcommand is None:
        print(f"rangefeed {version('rangefeed')}" if show_version else context.get_help())
        raise typer.Exit


def _fail(message: object) -> NoReturn:
    print(f"rangefeed: {printable(message)}", file=sys.stderr)
    sys.exit(_USAGE_ERROR)


def _run() -> int | None:
    """Runs the command, and ends quietly if the reader of its output has closed the pipe."""
    try:
        status: int | None = app(prog_name="rangefeed", standalone_mode=False)
        print(end="", flush=True)  # if left until exit, a closed pipe would print an error
    except* BrokenPipeError:  # the demo's tasks raise it inside an exception group
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = _READER_LEFT
    return status


def main() -> None:
    """Sets the process up, runs a command, and reports a user's mistake in one line."""
    # Our matrices are small, so more threads would only spin and take the CPU from ingest.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    compiled.target_cpu_family()
    memory.reuse_freed_buffers()
    memory.collect_seldom()
    try:
        sys.exit(_run())
    except UserError as error:
        _fail(error)
    except typer.TyperException as error:
        _fail(error.format_message())
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(_INTERRUPTED)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else error)
