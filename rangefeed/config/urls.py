"""Parses the addresses that users type: broker URLs, HOST:PORT pairs and MQTT topic levels.

Any of them may hold a password, so an error message repeats one only through `quoted`.
"""

import ipaddress
import re
from dataclasses import dataclass, field
from urllib.parse import SplitResult, unquote, urlsplit

_TOPIC_LEVEL = re.compile(r"[^/+#]+")  # MQTT reserves / as the separator, and + and # as wildcards
_MAX_LEVEL_BYTES = 128
_BROKER_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_BEFORE_HOST = re.compile(r"^(\s*\w+:/+)?.*@", re.DOTALL)


@dataclass(frozen=True, slots=True)
class Address:
    """A host name or IP address, and a port."""

    host: str
    port: int

    @classmethod
    def unpack(cls, packed_host: bytes, port: int) -> "Address":
        """Builds an address from the 4 or 16 bytes that an IP header holds."""
        return cls(str(ipaddress.ip_address(packed_host)), port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def local(self) -> "Address":
        """The address at which a client on this machine reaches a server bound to this one."""
        return Address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host), self.port)

    @property
    def is_multicast(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_multicast
        except ValueError:
            return False


@dataclass(frozen=True, slots=True)
class BrokerUrl:
    """A parsed broker URL: MQTT over TCP or over a WebSocket, with or without TLS."""

    address: Address
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    websocket_path: str | None = field(default=None, repr=False)  # with its query; None for TCP

    @property
    def scheme(self) -> str:
        return ("mqtt" if self.websocket_path is None else "ws") + ("s" if self.tls else "")

    def __str__(self) -> str:
        """Returns the URL without its credentials and query, so that it is safe to show."""
        return f"{self.scheme}://{self.address}{(self.websocket_path or '').partition('?')[0]}"


def quoted(text: str) -> str:
    """Quotes a URL for an error message, with its credentials and its query masked."""
    return repr(re.sub(r"(?s)([?&]).*", r"\1…", _BEFORE_HOST.sub(r"\1***@", text)))


def split(text: str, form: str) -> tuple[SplitResult, int | None]:
    """Returns a URL's parts and its port. The error for a bad one names the expected `form`."""
    try:
        parts = urlsplit(text.strip())
        (parts.hostname or "").encode("idna")  # fails here, rather than later in the resolver
        if "\0" in text:
            raise ValueError
        return parts, parts.port
    except ValueError:
        raise ValueError(f"bad host or port; expected {form}") from None


def user_info(parts: SplitResult) -> tuple[str | None, str | None]:
    """Returns a URL's user name and password, with their percent-encoding undone."""
    return parts.username and unquote(parts.username), parts.password and unquote(parts.password)


def parse_address(text: str) -> Address:
    """Parses HOST:PORT. An empty host means all IPv4 interfaces."""
    parts, port = split(f"//{text.strip()}", "HOST:PORT")
    if port is None or parts.path:
        raise ValueError(f"{quoted(text)} is not HOST:PORT")
    return Address(parts.hostname or "0.0.0.0", port)


def parse_broker(text: str) -> BrokerUrl:
    """Parses an mqtt, mqtts, ws or wss URL, and fills in the scheme's default port."""
    form = "mqtt[s]://[user[:password]@]host[:port] or ws[s]://…[/path]"
    parts, port = split(text, form)
    path = None
    if parts.scheme in ("ws", "wss"):
        path = (parts.path or "/mqtt") + (parts.query and f"?{parts.query}")
        has_extra_parts = "@" in path  # an unescaped / or ? has cut a password in two
    else:
        has_extra_parts = bool(parts.path.strip("/") or parts.query)
    if parts.scheme not in _BROKER_PORTS or not parts.hostname or has_extra_parts or parts.fragment:
        raise ValueError(f"expected a URL of the form {form}")
    address = Address(parts.hostname, port or _BROKER_PORTS[parts.scheme])
    return BrokerUrl(address, parts.scheme in ("mqtts", "wss"), *user_info(parts), path)


def check_topic_level(name: str) -> str:
    """Returns `name` if it can be one level of an MQTT topic, and raises `ValueError` if not."""
    valid = _TOPIC_LEVEL.fullmatch(name) and name.isprintable() and name == name.strip()
    if not valid or len(name.encode()) > _MAX_LEVEL_BYTES:
        raise ValueError(
            f"{quoted(name)} is not a valid MQTT topic level: use 1 to {_MAX_LEVEL_BYTES} bytes, "
            "without / + # or spaces at either end"
        )
    return name
