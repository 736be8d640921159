"""Runs the command line as `python -m rangefeed`."""

from rangefeed.cli.main import main

main()
