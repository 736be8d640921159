"""The unit and the files that go with it."""

import re
import sys
from pathlib import Path

import pytest

from rangefeed.config import loader
from tests.support.deployment import DEPLOY, output_of, replaced

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="systemd is Linux's")
UNIT = DEPLOY / "systemd/rangefeed.service"


def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    unit = tmp_path / UNIT.name
    # It wants the program to exist, and only warns of a key that it does not know.
    unit.write_text(replaced(UNIT.read_text(), "/opt/rangefeed/bin/rangefeed", "/bin/true"))
    assert UNIT.name not in output_of("systemd-analyze", "verify", unit)


def test_systemd_rates_its_exposure_at_two_of_ten_or_less():
    if "--offline" not in output_of("systemd-analyze", "--help"):
        pytest.skip("rating a file needs systemd 250")
    output_of("systemd-analyze", "security", "--offline=true", "--threshold=20", UNIT)


def test_the_config_fits_the_unit_and_the_kernel_setting():
    config = loader.load(DEPLOY / "systemd/rangefeed.toml")
    state = re.search(r"^StateDirectory=(.+)", UNIT.read_text(), re.MULTILINE)[1]
    assert config.spool.directory.is_relative_to(Path("/var/lib", state))
    setting = (DEPLOY / "systemd/60-rangefeed.conf").read_text()
    cap = int(re.search(r"^net.core.rmem_max = (\d+)$", setting, re.MULTILINE)[1])
    assert cap >= max(source.receive_buffer for source in config.sources.values())
