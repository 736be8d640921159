"""Supports a reload: finds which new settings can apply at once, and which files have changed."""

import hashlib
import stat
from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel

from rangefeed.config.settings import Config

_RELOADABLE_KEYS = ("sources", "defaults", "http_token", "http_token_file", "log")
_LOGIN_KEYS = ("username", "password", "password_file", "ca_file", "cert_file", "key_file")
_MAX_HASHED_BYTES = 2**22


def apply_reloadable(running: Config, wanted: Config) -> tuple[Config, list[str]]:
    """Returns as much of `wanted` as can be applied at once, and the keys that need a restart."""
    update = {key: getattr(wanted, key) for key in _RELOADABLE_KEYS}
    # A change to or from the embedded broker needs a restart.
    if (running.broker is None) == (wanted.broker is None):
        login = {key: getattr(wanted.mqtt, key) for key in _LOGIN_KEYS}
        update |= {"broker": wanted.broker, "mqtt": running.mqtt.model_copy(update=login)}
    config = running.model_copy(update=update)
    return config, list(_differences(config, wanted))


def _differences(ours: BaseModel, theirs: BaseModel) -> Iterator[str]:
    """Yields the dotted key of each setting that differs."""
    for key, value in ours:
        other = getattr(theirs, key)
        if isinstance(value, BaseModel) and type(value) is type(other):
            yield from (f"{key}.{inner}" for inner in _differences(value, other))
        elif value != other:
            yield key


def named_files(settings: object) -> Iterator[Path]:
    """Yields each file that the settings name: secrets, certificates and sensor models."""
    if isinstance(settings, BaseModel | dict):
        for key, value in dict(settings).items():
            is_file = isinstance(value, Path) and key.endswith("file")
            yield from [value] if is_file else named_files(value)


def fingerprint(path: Path) -> object:
    """Returns a value that changes with a file's content, or None if it is no readable file.

    Symbolic links are followed, so it also notices when Kubernetes updates a mounted file by
    swapping a link. A large file is judged by its size and modification time.
    """
    try:
        found = path.stat()
        if not stat.S_ISREG(found.st_mode):
            return None
        if found.st_size > _MAX_HASHED_BYTES:
            return found.st_size, found.st_mtime_ns
        return hashlib.sha256(path.read_bytes()).digest()
    except OSError:
        return None
