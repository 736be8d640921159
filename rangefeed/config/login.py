"""All that it takes to be let in by a broker."""

import ssl
from dataclasses import dataclass, field

from rangefeed.config.urls import BrokerUrl


@dataclass(frozen=True, slots=True)
class Login:
    url: BrokerUrl
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    @classmethod
    def from_url(cls, url: BrokerUrl) -> "Login":
        tls = ssl.create_default_context() if url.tls else None
        return cls(url, url.username, url.password, tls)
