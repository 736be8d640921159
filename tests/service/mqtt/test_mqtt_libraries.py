"""A minor release of an MQTT library must not be able to break an install."""

import ast
import importlib.util
import re
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest

from tests.support.needs import ROOT


def is_private(name):
    return re.fullmatch(r"_\w*[^_]", name) is not None


def named(node):
    """The name that a node reads, sets or defines on an object; `getattr` takes a string."""
    kinds = {ast.Attribute: "attr", ast.FunctionDef: "name", ast.AsyncFunctionDef: "name"}
    value = getattr(node, (kinds | {ast.Constant: "value"}).get(type(node), ""), None)
    return value if isinstance(value, str) else ""


def private_names(library):
    (folder,) = importlib.util.find_spec(library).submodule_search_locations
    trees = (ast.parse(path.read_bytes()) for path in Path(folder).rglob("*.py"))
    return set(filter(is_private, (named(node) for tree in trees for node in ast.walk(tree))))


def private_uses(source, library, theirs):
    tree, imported, uses = ast.parse(source), set(), set()
    for node in ast.walk(tree):
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            path = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
            if path[0] == library:
                imported.add(alias.asname or alias.name.split(".")[0])
                uses.update(filter(is_private, path))
    for node in ast.walk(tree):
        is_attribute = isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self"
        if is_attribute or (imported and isinstance(node, ast.Constant)):
            uses |= {named(node)} & theirs
        for base in node.bases if isinstance(node, ast.ClassDef) else ():
            if ast.unparse(base).split(".")[0] in imported:
                uses |= set(map(named, ast.walk(node))) & theirs
    return uses


@pytest.mark.parametrize("library", ["aiomqtt", "paho", "websockets", "amqtt"])
def test_no_private_name_is_used_unless_the_version_is_pinned(library):
    theirs = private_names(library)
    users = {
        path.name: uses
        for path in (ROOT / "rangefeed").rglob("*.py")
        if re.search(f"mqtt|{library}", source := path.read_text())
        and (uses := private_uses(source, library, theirs))
    }
    if library == "amqtt":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
        assert f"amqtt=={version('amqtt')}" in project["dependencies"]
        del users["embedded_broker.py"]
    assert not users


@pytest.mark.parametrize(
    "source",
    [
        "client._client.loop_write()",
        "import aiomqtt\ngetattr(client, '_client')",
        "from aiomqtt.client import _outgoing_call",
        "import aiomqtt\nclass Ours(aiomqtt.Client):\n def _on_connect(self): ...",
        "from aiomqtt import Client\nclass Ours(Client):\n def f(self): self._disconnected",
    ],
)
def test_each_kind_of_use_is_found(source):
    assert private_uses(source, "aiomqtt", private_names("aiomqtt"))
