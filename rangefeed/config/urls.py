"""The addresses that users type: brokers and HOST:PORT pairs.

Any of them may hold a password, so an error quotes one only through `quoted`.
"""

import ipaddress
import re
from dataclasses import dataclass, field
from urllib.parse import SplitResult, unquote, urlsplit

_TOPIC_LEVEL = re.compile(r"[^/+#]+")
_MAX_LEVEL_BYTES = 128
_BROKER_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_BEFORE_HOST = re.compile(r"^(\s*\w+:/+)?.*@", re.DOTALL)


@dataclass(frozen=True, slots=True)
class Address:
    host: str
    port: int

    @classmethod
    def unpack(cls, packed_host: bytes, port: int) -> "Address":
        return cls(str(ipaddress.ip_address(packed_host)), port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def local(self) -> "Address":
        """Where a client on this machine reaches a server bound here."""
        return Address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host), self.port)

    @property
    def is_multicast(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_multicast
        except ValueError:
            return False


@dataclass(frozen=True, slots=True)
class BrokerUrl:
    address: Address
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    websocket_path: str | None = field(default=None, repr=False)  # with its query

    @property
    def scheme(self) -> str:
        return ("mqtt" if self.websocket_path is None else "ws") + ("s" if self.tls else "")

    def __str__(self) -> str:
        """Without the credentials or a query, so that it is safe to show."""
        return f"{self.scheme}://{self.address}{(self.websocket_path or '').partition('?')[0]}"


def quoted(text: str) -> str:
    return repr(re.sub(r"(?s)([?&]).*", r"\1…", _BEFORE_HOST.sub(r"\1***@", text)))


def split(text: str, form: str) -> tuple[SplitResult, int | None]:
    try:
        parts = urlsplit(text.strip())
        (parts.hostname or "").encode("idna")
        if "\0" in text:
            raise ValueError
        return parts, parts.port
    except ValueError:
        raise ValueError(f"bad host or port; expected {form}") from None


def parse_address(text: str) -> Address:
    parts, port = split(f"//{text.strip()}", "HOST:PORT")
    if port is None or parts.path:
        raise ValueError(f"{quoted(text)} is not HOST:PORT")
    return Address(parts.hostname or "0.0.0.0", port)


def parse_broker(text: str) -> BrokerUrl:
    form = "mqtt[s]://[user[:password]@]host[:port] or ws[s]://…[/path]"
    parts, port = split(text, form)
    path = None
    if parts.scheme in ("ws", "wss"):
        path = (parts.path or "/mqtt") + (parts.query and f"?{parts.query}")
        has_extra_parts = "@" in path  # the rest of a password with a / or ? in it
    else:
        has_extra_parts = bool(parts.path.strip("/") or parts.query)
    if parts.scheme not in _BROKER_PORTS or not parts.hostname or has_extra_parts or parts.fragment:
        raise ValueError(f"expected a URL of the form {form}")
    username, password = (part and unquote(part) for part in (parts.username, parts.password))
    address = Address(parts.hostname, port or _BROKER_PORTS[parts.scheme])
    return BrokerUrl(address, parts.scheme in ("mqtts", "wss"), username, password, path)


def check_topic_level(name: str) -> str:
    valid = _TOPIC_LEVEL.fullmatch(name) and name.isprintable() and name == name.strip()
    if not valid or len(name.encode()) > _MAX_LEVEL_BYTES:
        raise ValueError(
            f"{quoted(name)} is not a valid MQTT topic level: use 1 to {_MAX_LEVEL_BYTES} bytes, "
            "without / + # or spaces at either end"
        )
    return name
