"""The `rangefeed` command. Each command imports its machinery late, to keep `--help` quick."""

import os
import sys
from importlib.metadata import version
from typing import Annotated, NoReturn

import typer

from rangefeed.cli import decode, demo, inspect, intersect, replay, run, simulate
from rangefeed.config.errors import UserError, printable
from rangefeed.service import memory

_USAGE_ERROR, _INTERRUPTED = 2, 130

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    run.run,
    demo.demo,
    decode.decode,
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


def main() -> None:
    # Our matrices are 3 × 3: more threads only spin, and take the CPU from ingest.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    memory.reuse_freed_buffers()
    memory.collect_seldom()
    try:
        sys.exit(app(prog_name="rangefeed", standalone_mode=False))
    except UserError as error:
        _fail(error)
    except typer.TyperException as error:
        _fail(error.format_message())
    except (KeyboardInterrupt, typer.Abort):
        sys.exit(_INTERRUPTED)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else error)
