"""The versions that the image is built from."""

import re
import tomllib

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support.deployment import locked_versions
from tests.support.needs import ROOT

LOCK = (ROOT / "requirements.lock").read_text()


def declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = re.findall(r"--extra (\w+)", (ROOT / "Makefile").read_text())
    optional = [line for extra in extras for line in project["optional-dependencies"][extra]]
    return [Requirement(line) for line in project["dependencies"] + optional]


def test_it_agrees_with_pyproject():
    locked = locked_versions()
    wanted = {canonicalize_name(each.name): each for each in declared()}
    asked_for = re.findall(r"^([\w-]+)==.*# via .*\(pyproject\.toml\)", LOCK, re.MULTILINE)
    assert set(asked_for) == set(wanted), "run: make lock"
    unmet = [str(each) for name, each in wanted.items() if locked[name] not in each.specifier]
    assert unmet == [], "run: make lock"


def test_it_holds_only_exact_versions_and_names_no_host_or_path():
    assert "/" not in LOCK
    assert all(re.fullmatch(r"\d[\w.]*", version) for version in locked_versions().values())
