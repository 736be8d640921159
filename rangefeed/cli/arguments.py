"""Arguments that several commands share."""

import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from rangefeed.config import link_urls
from rangefeed.config.errors import UserError, printable

Input = Annotated[
    str,
    typer.Argument(
        metavar="INPUT",
        help="MPEG-TS, raw KLV, pcap or pcapng: a file, a folder of captures, or - for stdin.",
    ),
]
ConfigFile = Annotated[
    Path | None, typer.Option("--config", "-c", metavar="FILE", help="A TOML configuration.")
]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Any key of the configuration, such as defaults.accept_value_crc=true. Repeatable.",
    ),
]
SourceName = Annotated[
    str | None,
    typer.Option("--source", metavar="NAME", help="The configured source whose options apply."),
]
Broker = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        help="mqtt[s]:// or ws[s]://host[:port]. Without it, an embedded one starts.",
    ),
]


def link_url(text: str) -> link_urls.LinkUrl:
    """Parses a link's URL, and tells the user of the options in it that are ignored."""
    try:
        url = link_urls.parse(text)
    except ValueError as error:
        raise UserError(str(error)) from None
    for note in url.notes:
        print(f"rangefeed: {printable(note)}", file=sys.stderr)
    return url


def image_shape(text: str, least: int, most: int) -> tuple[int, int]:
    """Parses ROWSxCOLUMNS, where each side must lie between `least` and `most`."""
    match = re.fullmatch(r"(\d{1,6})[x×](\d{1,6})", text.lower())
    if not match or not all(least <= int(side) <= most for side in match.groups()):
        raise UserError(f"{text!r} is not a size such as 192x256, with sides of {least} to {most}")
    return int(match[1]), int(match[2])
