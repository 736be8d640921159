"""Finds what a test needs from outside the repository, and skips the test if it is absent."""

import os
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
CORPUS = Path(os.environ.get("TEST_CORPUS", ROOT.parent / "shared" / "corpus"))


def corpus(name):
    """Returns a path in the corpus of other encoders' streams, which are not ours to ship."""
    if not CORPUS.is_dir():
        pytest.skip("the corpus of other encoders' streams is absent; set TEST_CORPUS")
    return CORPUS / name


def absent(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def program(name):
    """Returns a program's path. If it is not installed, the test is skipped, or fails in CI."""
    elsewhere = os.pathsep.join([str(Path(sys.executable).parent), "/usr/sbin", "/usr/local/sbin"])
    return shutil.which(name) or shutil.which(name, path=elsewhere) or absent(name)


def node_package(folder, name):
    """Returns the path of an npm package from `make test-tools`, or skips as `program` does."""
    path = ROOT / folder / "node_modules" / name
    return path if path.is_dir() else absent(f"the npm package {name}")
