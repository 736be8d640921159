"""Loads the passwords, tokens and TLS certificates that the configuration gives or points to."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import SecretStr

from rangefeed.config.errors import UserError
from rangefeed.config.settings import Mqtt
from rangefeed.config.text_files import read_text
from rangefeed.config.urls import BrokerUrl


@dataclass(frozen=True, slots=True)
class Login:
    """All that is needed to connect to an MQTT broker: its URL, credentials and TLS context."""

    url: BrokerUrl
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    @classmethod
    def from_url(cls, url: BrokerUrl) -> "Login":
        """Returns the login that a URL gives by itself. TLS then trusts the system's CAs."""
        tls = ssl.create_default_context() if url.tls else None
        return cls(url, url.username, url.password, tls)


def read_secret(given: SecretStr | None, file: Path | None) -> str | None:
    """Returns a secret from its file if one is named, or else as it was given in the settings."""
    if file is None:
        return given.get_secret_value() if given else None
    if not (text := read_text(file).rstrip("\n")).strip():
        raise UserError(f"{file} is empty")
    return text


def login(url: BrokerUrl, settings: Mqtt) -> Login:
    """Returns the login for a broker. Credentials in `[mqtt]` outrank those in the URL."""
    username = settings.username or url.username
    password = read_secret(settings.password, settings.password_file) or url.password
    if password and not username:
        raise UserError("a broker password needs mqtt.username")
    return Login(url, username, password, _tls_context(settings) if url.tls else None)


def _refuse_to_prompt() -> str:
    """Stands in for OpenSSL's passphrase prompt, which a daemon has nobody to answer."""
    raise UserError("mqtt.key_file is encrypted; store it without a passphrase")


def _tls_context(settings: Mqtt) -> ssl.SSLContext:
    """Builds the client's TLS context, which always verifies the broker's certificate and name."""
    loading = f"mqtt.ca_file {settings.ca_file}"  # OpenSSL's errors do not name the file
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        loading = f"mqtt.cert_file {settings.cert_file} and its key"
        if settings.cert_file:
            context.load_cert_chain(settings.cert_file, settings.key_file, _refuse_to_prompt)
    except OSError as error:
        raise UserError(f"cannot load {loading}: {error.strerror}") from None
    return context
