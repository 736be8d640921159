"""The `demo` command, which runs a simulated flight through the daemon."""

from typing import Annotated

import typer

from rangefeed.cli.arguments import Broker


def demo(
    seconds: Annotated[
        float | None,
        typer.Option(min=0.1, help="How long to fly. Default: until Ctrl-C."),
    ] = None,
    broker: Broker = None,
    http: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Port 0 is any free one.")
    ] = "127.0.0.1:0",
) -> None:
    """Fly a simulated aircraft through real UDP, the daemon and a broker.

    Example: rangefeed demo --seconds 30
    """
    from rangefeed.cli import demo_flight
    from rangefeed.config import loader
    from rangefeed.service import event_loop, logs

    tree = {
        "sources": {demo_flight.SOURCE: demo_flight.SOURCE_SETTINGS},
        "broker": broker,
        "http": http,
    }
    config = loader.validate(tree)
    logs.configure(config.log)
    if not event_loop.run(demo_flight.fly(config, seconds)):
        raise typer.Exit(1)
