"""Builds a `Config` from the TOML file, `RANGEFEED_*` environment variables and the command line.

Each layer is written into one tree of dictionaries, over the layers before it:

  1. the file            [mqtt] qos = 0
  2. variables           RANGEFEED_MQTT__QOS=0, with two underscores between levels
  3. assignments         --set mqtt.qos=0
  4. dedicated flags     --broker URL
  5. source arguments    URL, or NAME=URL

The tree is validated once, at the end, so that one message can name several mistakes.
"""

import json
import os
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from rangefeed.config import link_urls
from rangefeed.config.errors import UserError, explain
from rangefeed.config.settings import Config, SourceOptions
from rangefeed.config.text_files import read_toml

PREFIX = "RANGEFEED_"
CONFIG_VARIABLE = f"{PREFIX}CONFIG"

Tree = dict[str, Any]


def load(
    file: Path | None = None,
    sources: Iterable[str] = (),
    flags: Mapping[str, object] | None = None,
    assignments: Iterable[str] = (),
    default_source: str | None = None,
) -> Config:
    """Merges all layers and validates the result. Raises `UserError`.

    `flags` and `assignments` (KEY=VALUE) name settings by dotted keys; a flag of None was not
    given. `default_source` is used if no layer names a source.
    """
    file = chosen_file(file)
    tree = _resolve_paths(read_toml(file), file.parent) if file else {}
    _apply_environment(tree)
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise UserError("--set takes KEY=VALUE, such as mqtt.qos=0")
        path = key.strip().split(".")
        _put(tree, path, _parse_value(path, text))
    for key, value in (flags or {}).items():
        if value is not None:
            _put(tree, key.split("."), value)
    _add_sources(tree, sources)
    if default_source and not tree.get("sources"):
        _add_sources(tree, [default_source])
    return validate(tree)


def chosen_file(flag: Path | None) -> Path | None:
    """Returns the configuration file that `--config` names, or else `RANGEFEED_CONFIG`."""
    return flag or (Path(named) if (named := os.environ.get(CONFIG_VARIABLE)) else None)


def validate(tree: Tree) -> Config:
    """Turns a tree into a `Config`, or raises a `UserError` that lists the mistakes."""
    try:
        return Config.model_validate(tree)
    except ValidationError as error:
        raise UserError(f"bad configuration: {explain(error, _keys(Config))}") from None


def options_for(config: Config, source: str | None) -> SourceOptions:
    """Returns an offline command's options: the named source's, the only one's, or the defaults."""
    if source is None:
        return next(iter(config.sources.values())) if len(config.sources) == 1 else config.defaults
    if source not in config.sources:
        raise UserError(f"the configuration has no source named {source!r}")
    return config.sources[source]


def _resolve_paths(tree: Tree, folder: Path) -> Tree:
    """Makes each `*file` and `*directory` value relative to `folder`, where the TOML file lies."""
    for key, value in tree.items():
        if isinstance(value, dict):
            _resolve_paths(value, folder)
        elif (
            isinstance(value, str)
            and key.split("_")[-1] in ("file", "directory")
            and "://" not in value
        ):
            tree[key] = str(folder / value)
    return tree


def unknown_variables() -> list[str]:
    """Returns the `RANGEFEED_*` variables that name no top-level key or table.

    They deserve a warning, not an error: Kubernetes sets some for a Service named rangefeed.
    """
    return [name for name, path, _ in _variables() if path[0] not in Config.model_fields]


def _variables() -> Iterator[tuple[str, list[str], str]]:
    """Yields the name, key path and value of each `RANGEFEED_*` variable that is not empty."""
    for name, text in sorted(os.environ.items()):
        if name.startswith(PREFIX) and name != CONFIG_VARIABLE and text:
            yield name, name.removeprefix(PREFIX).lower().split("__"), text


def _apply_environment(tree: Tree) -> None:
    # An empty variable counts as unset. The token is the exception: if a secret store failed to
    # fill it in, HTTP must not start without authentication.
    for name in (f"{PREFIX}HTTP_TOKEN", f"{PREFIX}HTTP_TOKEN_FILE"):
        if os.environ.get(name) == "":
            raise UserError(f"{name} is empty; give it a value, or unset it")
    for _, path, text in _variables():
        if path == ["sources"] and not text.lstrip().startswith("{"):
            _add_sources(tree, text.split())
        elif path[0] in Config.model_fields:
            _put(tree, path, _parse_value(path, text))


def _parse_value(path: list[str], text: str) -> object:
    """Parses a list or table as TOML or JSON. Any other value stays text, for pydantic to convert.

    A secret always stays text, even if it starts with a bracket.
    """
    if not text.startswith(("[", "{")) or path[-1] in ("password", "http_token"):
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return json.loads(text)
        except ValueError:
            return text  # such as [::1]:8102


def _put(tree: Tree, path: list[str], value: object) -> None:
    """Sets the value at `path`, and creates the tables on the way."""
    for depth, key in enumerate(path):
        # A variable's path is in lower case, and must still find a source named in capitals.
        key = key if key in tree else next((k for k in tree if k.lower() == key), key)
        if depth == len(path) - 1:
            tree[key] = value
            return
        if depth == 1 and path[0] == "sources" and isinstance(tree.get(key), str):
            tree[key] = {"url": tree[key]}  # expands the short form, `name = "URL"`
        tree = tree.setdefault(key, {})
        if not isinstance(tree, dict):
            raise UserError(f"bad configuration: {'.'.join(path[: depth + 1])} is not a table")


def _add_sources(tree: Tree, arguments: Iterable[str]) -> None:
    """Adds sources given as NAME=URL, or as a bare URL, from which a name is then derived."""
    names = set()
    for argument in arguments:
        name, equals, url = argument.partition("=")
        # The first = may belong to an option of a bare URL, even of a mistyped one.
        if not equals or "://" in name or (":" in name and "://" not in url):
            try:
                name, url = link_urls.parse(argument).default_name, argument
            except ValueError as error:
                raise UserError(f"bad source: {error}") from None
        if name in names:
            raise UserError(f"two sources are named {name!r}; name each as NAME=URL")
        names.add(name)
        _put(tree, ["sources", name, "url"], url)


def _keys(annotation: object) -> Iterator[str]:
    """Yields the name of every setting in a model and in the models nested in it."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield name
            yield from _keys(field.annotation)
    for argument in get_args(annotation):
        yield from _keys(argument)
