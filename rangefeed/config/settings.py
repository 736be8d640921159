"""The configuration as pydantic models, one for each table of the TOML file.

`rangefeed.example.toml` explains each key. The options that steer decoding are declared in
`pipeline/options.py`; `SourceOptions` adds those of the link.
"""

import socket
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ByteSize,
    Field,
    IPvAnyNetwork,
    PlainValidator,
    PositiveInt,
    SecretStr,
    field_validator,
    model_validator,
)

from rangefeed.codecs.limits import DEFAULT_LIMITS, Limits
from rangefeed.config import link_urls, urls
from rangefeed.config.link_urls import LinkUrl
from rangefeed.config.urls import Address, BrokerUrl
from rangefeed.pipeline.options import Options, Seconds
from rangefeed.pipeline.sensor_descriptions import Settings
from rangefeed.products import maker

SERVICE_LEVEL = "_service"  # the topic level that stands in a source's place for the daemon itself
MIB = 2**20


def _parsed(parse: Callable[[str], object]) -> PlainValidator:
    """Returns a validator that builds a field's value from its text with `parse`."""
    return PlainValidator(lambda value: parse(str(value)))


def _split_words(value: object) -> object:
    """Lets a variable or a flag give a list as `a,b` or `a b`."""
    return value.replace(",", " ").split() if isinstance(value, str) else value


def _check_source_name(name: str) -> str:
    if name == SERVICE_LEVEL:
        raise ValueError(f"{SERVICE_LEVEL} is reserved for the daemon's own topics")
    return urls.check_topic_level(name)


def _check_prefix(prefix: str) -> str:
    if prefix.startswith("$"):
        raise ValueError("topics that start with $ belong to the broker")
    return "/".join(map(urls.check_topic_level, prefix.split("/")))


def _check_token(token: SecretStr) -> SecretStr:
    if not token.get_secret_value().strip():
        raise ValueError("it is empty; give a token, or leave it out to serve HTTP without one")
    return token


Size = Annotated[ByteSize, Field(gt=0)]
HostPort = Annotated[Address, _parsed(urls.parse_address)]
SourceName = Annotated[str, AfterValidator(_check_source_name)]


class SourceOptions(Options):
    """The `[defaults]` table: options for every source, which each source may override."""

    receive_buffer: Size = Field(default=ByteSize(16 * MIB), le=2**30 - 1)
    allow_senders: Annotated[tuple[IPvAnyNetwork, ...], BeforeValidator(_split_words)] = ()


class Source(SourceOptions):
    """A `[sources.NAME]` table: a stream's URL, and the options with which to read it."""

    url: Annotated[LinkUrl, _parsed(link_urls.parse)]
    video_source: str | None = None  # another source that carries this one's video


class Mqtt(Settings):
    """The `[mqtt]` table: what is published and how, and the credentials for the broker."""

    prefix: Annotated[str, AfterValidator(_check_prefix)] = "rangefeed"
    qos: int = Field(default=1, ge=0, le=2)
    products: Annotated[frozenset[maker.ProductName], BeforeValidator(_split_words)] = (
        maker.DEFAULT_NAMES
    )
    in_flight: int = Field(default=16, ge=1, le=1000)
    outbox_bytes: Size = ByteSize(160 * MIB)  # room for one frame at the pixel limit
    keepalive_s: int = Field(default=10, ge=1, le=3600)
    drain_s: Seconds = 5.0
    embedded: HostPort | None = None
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None


class Storage(Settings):
    """The `[spool]` or `[record]` table: a size limit, and the folder that turns it on."""

    directory: Path | None = None
    max_bytes: Size = ByteSize(2**30)


class Log(Settings):
    """The `[log]` table: the format of log lines, and the lowest level that is written."""

    format: Literal["text", "json"] = "text"
    level: Literal["debug", "info", "warning", "error"] = "info"


class LimitSettings(Settings):
    """The `[limits]` table: the largest sizes that a stream may declare."""

    packet_bytes: Size = ByteSize(DEFAULT_LIMITS.packet_bytes)
    pixels: PositiveInt = DEFAULT_LIMITS.pixels
    sections: PositiveInt = DEFAULT_LIMITS.sections
    nesting: int = Field(default=DEFAULT_LIMITS.nesting, ge=1, le=64)
    patches: PositiveInt = DEFAULT_LIMITS.patches

    def as_limits(self) -> Limits:
        """Returns the same values as the plain record that the codecs take."""
        return Limits(**{name: int(getattr(self, name)) for name in asdict(DEFAULT_LIMITS)})


class Config(Settings):
    """The whole configuration: the top-level keys, and a field for each table."""

    broker: Annotated[BrokerUrl, _parsed(urls.parse_broker)] | None = None
    http: HostPort = Address("127.0.0.1", 8102)
    instance: Annotated[str, AfterValidator(urls.check_topic_level)] | None = None
    http_token: Annotated[SecretStr, AfterValidator(_check_token)] | None = None
    http_token_file: Path | None = None
    held_bytes: Size = ByteSize(64 * MIB)
    mqtt: Mqtt = Mqtt()
    spool: Storage = Storage()
    record: Storage = Storage()
    log: Log = Log()
    limits: LimitSettings = LimitSettings()
    defaults: SourceOptions = SourceOptions()
    sources: dict[SourceName, Source] = Field(default_factory=dict)

    @field_validator("sources", mode="before")
    @classmethod
    def _inherit_defaults(cls, sources: Any, info: Any) -> Any:
        """Fills each source in from `[defaults]`, and expands the short form `name = "URL"`."""
        if not isinstance(sources, dict) or "defaults" not in info.data:
            return sources
        defaults = info.data["defaults"]
        inherited = {name: getattr(defaults, name) for name in defaults.model_fields_set}
        return {
            name: inherited | (source if isinstance(source, dict) else {"url": source})
            for name, source in sources.items()
        }

    @model_validator(mode="after")
    def _check_consistency(self) -> "Config":
        if self.broker and self.mqtt.embedded:
            raise ValueError("broker and mqtt.embedded exclude each other")
        has_certificates = self.mqtt.ca_file or self.mqtt.cert_file or self.mqtt.key_file
        if has_certificates and not (self.broker and self.broker.tls):
            raise ValueError("certificates are set, but broker is no mqtts:// or wss:// URL")
        if self.mqtt.key_file and not self.mqtt.cert_file:
            raise ValueError("mqtt.key_file needs mqtt.cert_file")
        if self.mqtt.password and self.mqtt.password_file:
            raise ValueError("mqtt.password and mqtt.password_file exclude each other")
        if self.http_token and self.http_token_file:
            raise ValueError("http_token and http_token_file exclude each other")
        for name, source in self.sources.items():
            if source.video_source not in (None, *self.sources):
                raise ValueError(f"sources.{name}.video_source: there is no such source")
        return self

    def instance_name(self, http_port: int) -> str:
        """Returns the daemon's name in its status topic and its MQTT client id.

        The default stays the same across restarts, and differs for two daemons on one machine.
        """
        return self.instance or f"{socket.gethostname()}-{http_port}"

    def topic(self, *levels: str) -> str:
        """Returns the MQTT topic with these levels under the configured prefix."""
        return "/".join((self.mqtt.prefix, *levels))
