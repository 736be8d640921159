"""`rangefeed.read` in a user's own process."""

import os
import subprocess
import sys

from tests.support.needs import ROOT
from tests.support.streams import flight, transport

PROGRAM = """
import os, sys
import rangefeed

before = dict(os.environ)
frames = list(rangefeed.read(sys.argv[1]))
print(len(frames), os.environ.items() ^ before.items(), sys.modules["numba"].config.CPU_NAME)
"""


def test_it_leaves_the_environment_and_numbas_target_alone(tmp_path):
    (tmp_path / "flight.ts").write_bytes(transport(flight(3)))
    plain = {name: value for name, value in os.environ.items() if "NUMBA_CPU" not in name}
    command = [sys.executable, "-c", PROGRAM, tmp_path / "flight.ts"]
    assert subprocess.check_output(command, env=plain, cwd=ROOT, text=True) == "3 set() None\n"
