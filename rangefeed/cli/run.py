"""The `run` command, which starts the daemon."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from rangefeed.cli.arguments import Assignments, Broker, ConfigFile

_DEFAULT_SOURCE = "udp://0.0.0.0:15000"


def run(
    sources: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SOURCE]...",
            help=f"[name=]URL: udp, rtp, srt, tcp or rtsp. Default: {_DEFAULT_SOURCE}.",
        ),
    ] = None,
    config: ConfigFile = None,
    broker: Broker = None,
    http: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where to serve HTTP. Default: 127.0.0.1:8102."),
    ] = None,
    spool: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep here what the broker cannot take yet.")
    ] = None,
    record: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the raw input here, in rotating files.")
    ] = None,
    log_format: Annotated[str | None, typer.Option(metavar="text|json")] = None,
    assignments: Assignments = None,
    watch_config: Annotated[
        bool,
        typer.Option(
            "--watch-config",
            help="Reload, as at SIGHUP, when the configuration or a file that it names changes.",
        ),
    ] = False,
) -> None:
    """Run the daemon: streams in, MQTT out. SIGHUP reloads its configuration.

    Example: rangefeed run uav1=udp://239.1.1.1:5000 --broker mqtt://localhost
    """
    from rangefeed.config import loader
    from rangefeed.service import daemon, event_loop, logs
    from rangefeed.service.reloader import Reloader

    flags = {
        "broker": broker,
        "http": http,
        "log.format": log_format,
        "spool.directory": spool,
        "record.directory": record,
    }
    load = partial(loader.load, config, sources or (), flags, assignments or (), _DEFAULT_SOURCE)
    reloader = Reloader(load, loader.chosen_file(config), watch_config)
    settings = reloader.read()
    logs.configure(settings.log)
    for name in loader.unknown_variables():
        logs.log.warning("%s is no setting, and is ignored", name)
    event_loop.run(daemon.serve(settings, reloader))
