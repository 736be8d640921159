"""The `inspect` command, which reports what a stream holds and what is wrong with it."""

import json
from typing import Annotated

import typer

from rangefeed.cli.arguments import Assignments, ConfigFile, SourceName, link_url


def inspect(
    path: Annotated[
        str, typer.Argument(metavar="INPUT", help="A recording, - for stdin, or a source's URL.")
    ],
    seconds: Annotated[float, typer.Option(min=0, help="How long to listen to a URL.")] = 5.0,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object for each flow.")] = False,
    config: ConfigFile = None,
    source: SourceName = None,
    assignments: Assignments = None,
) -> None:
    """Say what is in a recording or a live stream, and what is wrong with it.

    Example: rangefeed inspect udp://239.1.1.1:5000
    """
    from rangefeed.cli import survey_text
    from rangefeed.cli.progress import progress_bar
    from rangefeed.config import loader
    from rangefeed.files import survey
    from rangefeed.files.recordings import Recording
    from rangefeed.service import live_input

    settings = loader.load(config, assignments=assignments or ())
    options, limits = loader.options_for(settings, source), settings.limits.as_limits()
    if "://" in path:
        findings = [live_input.survey(link_url(path), seconds, options, limits)]
    else:
        recording = Recording(path)
        with progress_bar(recording.size) as bar:
            findings = survey.of_recording(recording, options, limits, bar)
    for found in findings:
        print(json.dumps(found) if as_json else survey_text.render(found))
