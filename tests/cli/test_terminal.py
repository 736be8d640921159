"""Tests the commands at a terminal and in a shell's pipes."""

import contextlib
import json
import os
import pty
import shlex
import subprocess

import pytest

from rangefeed.cli.main import app
from tests.support.needs import program
from tests.support.peers import RANGEFEED, cli
from tests.support.streams import flight, transport

COMMANDS = [command.callback.__name__ for command in app.registered_commands]


@pytest.fixture
def recording(tmp_path):
    (tmp_path / "flight.ts").write_bytes(transport(flight(3)))
    return tmp_path / "flight.ts"


def on_terminal(command, typed=b"", environment=(), **options):
    """Runs a command on a pseudo-terminal, and returns all that it wrote there."""
    screen, device = pty.openpty()
    options = dict.fromkeys(("stdin", "stdout", "stderr"), device) | options
    environment = os.environ | {"TERM": "xterm"} | dict(environment)
    shown = b""
    with subprocess.Popen(command, env=environment, start_new_session=True, **options) as process:
        os.close(device)
        os.write(screen, typed)
        with contextlib.suppress(OSError):  # how Linux says that the other end has closed
            while piece := os.read(screen, 65536):
                shown += piece
    os.close(screen)
    assert process.returncode == 0, shown
    return shown.decode()


def test_decode_to_files_shows_progress_and_the_summary_but_no_lines(recording, tmp_path):
    shown = on_terminal([*RANGEFEED, "decode", recording, "--out", tmp_path / "out"])
    assert '"type"' not in shown
    for phrase in ("100%", "3 frames", "flight: 3 range frames", f"3 files in {tmp_path}/out"):
        assert phrase in shown


def test_decode_without_files_shows_the_lines_and_no_bar(recording):
    shown = on_terminal([*RANGEFEED, "decode", recording])
    assert (shown.count('"type":"frame"'), "\x1b" in shown) == (3, False)


def test_redirected_lines_are_whole_beside_the_bar(recording, tmp_path):
    with (tmp_path / "lines").open("w") as lines:
        shown = on_terminal([*RANGEFEED, "decode", recording, "--out", tmp_path], stdout=lines)
    assert "100%" in shown
    assert len(list(map(json.loads, (tmp_path / "lines").read_text().splitlines()))) == 3


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_short_help_has_an_example(command):
    assert f"Example: rangefeed {command}" in cli(*command.split(), "-h").stdout


def test_tab_completes_commands_options_and_files_in_bash(recording, tmp_path):
    (tmp_path / "rangefeed").write_text(f'#!/bin/sh\nexec {shlex.join(RANGEFEED)} "$@"\n')
    (tmp_path / "rangefeed").chmod(0o755)
    shown = on_terminal(
        [program("bash"), "--norc", "-i"],
        b"rangefeed --install-completion && . ~/.bashrc\n"
        b"rangefeed dec\tfli\t--geol\t--hei\tm\t\x01echo typed\nexit\n",
        {"HOME": str(tmp_path), "PATH": f"{tmp_path}:{os.environ['PATH']}"},
        cwd=tmp_path,
    )
    assert "typedrangefeed decode flight.ts --geolocate --heights msl" in shown


@pytest.mark.parametrize(
    "arguments",
    [
        "--version",
        "decode flight.ts",
        "inspect flight.ts",
        "simulate - --size 40x60 --no-video --seconds 0",
        "demo",
    ],
)
def test_a_closed_pipe_ends_a_command_quietly(recording, monkeypatch, arguments):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run(
        [*RANGEFEED, *arguments.split()],
        stdout=writer,
        stderr=subprocess.PIPE,
        cwd=recording.parent,
        text=True,
        timeout=60,
    )
    os.close(writer)
    assert result.returncode == 1
    # The demo's log lines begin with the year.
    assert [line for line in result.stderr.splitlines() if not line[:4].isdigit()] == []
