"""The addresses that users type: UDP sources, brokers and HOST:PORT pairs."""

import ipaddress
import re
from dataclasses import dataclass, field
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

_TOPIC_LEVEL = re.compile(r"[^/+#]+")
_MAX_LEVEL_BYTES = 128
_BROKER_PORTS = {"mqtt": 1883, "mqtts": 8883}
_INTERFACE_KEYS, _SOURCE_KEYS = ("interface", "localaddr"), ("source", "sources")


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
class UdpUrl:
    address: Address
    interface: str | None = None
    sources: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"udp://{self.address}"

    @property
    def default_name(self) -> str:
        group = f"-{self.address.host}".replace(":", ".") if self.address.is_multicast else ""
        return f"udp{group}-{self.address.port}"


@dataclass(frozen=True, slots=True)
class BrokerUrl:
    address: Address
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        """Without the credentials, so that it is safe to show."""
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.address}"


def _split(text: str, form: str) -> tuple[SplitResult, int | None]:
    try:
        parts = urlsplit(text.strip())
        (parts.hostname or "").encode("idna")
        if "\0" in text:
            raise ValueError
        return parts, parts.port
    except ValueError:
        raise ValueError(f"bad host or port; expected {form}") from None


def parse_address(text: str) -> Address:
    parts, port = _split(f"//{text.strip()}", "HOST:PORT")
    if port is None or parts.path:
        raise ValueError(f"{text!r} is not HOST:PORT")
    return Address(parts.hostname or "0.0.0.0", port)


def is_udp(text: str) -> bool:
    return text.lower().startswith(("udp://", "rtp://"))


def parse_udp(text: str) -> UdpUrl:
    """`udp://[source@]host:port[?interface=…&source=…]`; FFmpeg's names for these work too."""
    parts, port = _split(text, f"udp://host:port, not {text!r}")
    if not is_udp(text.strip()) or port is None or parts.path.strip("/"):
        raise ValueError(f"{text!r} is not a URL of the form udp://host:port")
    address = Address(parts.hostname or "0.0.0.0", port)
    interface, sources = None, [parts.username] if parts.username else []
    for key, value in parse_qsl(parts.query, keep_blank_values=True):
        if key in _INTERFACE_KEYS:
            interface = value
        elif key in _SOURCE_KEYS:
            sources += value.split(",")
        else:
            raise ValueError(f"unknown URL option {key!r}; there are interface and source")
    if interface and not address.is_multicast:
        raise ValueError("interface is for multicast; for unicast, give its address as the host")
    return UdpUrl(address, interface, tuple(str(ipaddress.ip_address(s)) for s in sources))


def parse_broker(text: str) -> BrokerUrl:
    """No error repeats the text, which may hold a password."""
    form = "mqtt://[user[:password]@]host[:port] or mqtts://…"
    parts, port = _split(text, form)
    trailing = parts.path.strip("/") or parts.query or parts.fragment
    if parts.scheme not in _BROKER_PORTS or not parts.hostname or trailing:
        raise ValueError(f"expected a URL of the form {form}")
    username, password = (part and unquote(part) for part in (parts.username, parts.password))
    address = Address(parts.hostname, port or _BROKER_PORTS[parts.scheme])
    return BrokerUrl(address, parts.scheme == "mqtts", username, password)


def check_topic_level(name: str) -> str:
    valid = _TOPIC_LEVEL.fullmatch(name) and name.isprintable() and name == name.strip()
    if not valid or len(name.encode()) > _MAX_LEVEL_BYTES:
        raise ValueError(
            f"{name!r} is not a valid MQTT topic level: use 1 to {_MAX_LEVEL_BYTES} bytes, "
            "without / + # or spaces at either end"
        )
    return name
