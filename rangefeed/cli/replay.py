"""`rangefeed replay`."""

import sys
from typing import Annotated

import typer

from rangefeed.cli.arguments import Input, udp_url
from rangefeed.config.errors import UserError


def replay(
    path: Input,
    url: Annotated[str, typer.Argument(metavar="udp://host:port", help="Where to send it.")],
    rate: Annotated[
        float, typer.Option(min=0, help="A multiple of the recording's own pace; 0 for no pauses.")
    ] = 1.0,
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end.")] = False,
) -> None:
    """Send a recording over UDP at its own pace.

    Example: rangefeed replay flight.ts udp://127.0.0.1:5000 --loop
    """
    from rangefeed.files import playback
    from rangefeed.files.recordings import STANDARD_INPUT
    from rangefeed.service.links.udp import sender

    target = udp_url(url)
    if loop and path == STANDARD_INPUT:
        raise UserError("--loop needs a file; standard input cannot be read twice")
    count = sender.send(playback.looped(path) if loop else playback.once(path), target, rate)
    if not count:
        raise UserError(f"{path} holds nothing to send")
    print(f"sent {count} datagrams to {target}", file=sys.stderr)
