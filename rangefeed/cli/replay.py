"""The `replay` command, which sends a recording over a link at its own pace."""

import sys
from typing import Annotated

import typer

from rangefeed.cli.arguments import Input, link_url
from rangefeed.config.errors import UserError
from rangefeed.config.link_urls import UdpUrl


def replay(
    path: Input,
    url: Annotated[
        str, typer.Argument(metavar="URL", help="udp://, rtp://, srt:// or tcp://host:port.")
    ],
    rate: Annotated[
        float, typer.Option(min=0, help="A multiple of the recording's own pace; 0 for no pauses.")
    ] = 1.0,
    loop: Annotated[bool, typer.Option("--loop", help="Start again at the end.")] = False,
) -> None:
    """Send a recording over a link at its own pace.

    Example: rangefeed replay flight.ts udp://127.0.0.1:5000 --loop
    """
    from rangefeed.files import playback
    from rangefeed.files.recordings import STANDARD_INPUT
    from rangefeed.service.links import sending

    target = link_url(url)
    if loop and path == STANDARD_INPUT:
        raise UserError("--loop needs a file; standard input cannot be read twice")
    as_captured = isinstance(target, UdpUrl) and not target.sends_rtp
    timed = (playback.looped if loop else playback.once)(path, as_captured)
    count = sending.send(timed, target, rate)
    if not count:
        raise UserError(f"{path} holds nothing to send")
    print(f"sent {count} datagrams to {target}", file=sys.stderr)
