"""Writes the JSON Schemas and the AsyncAPI and OpenAPI documents from the pydantic models.

    python tools/make_schemas.py [FOLDER]

FOLDER is schemas/ by default. The models' docstrings become the descriptions, so run this after
changing a docstring too. There is one JSON Schema for each MQTT product but the PNG preview,
asyncapi.json for the topics, and openapi.json for HTTP.
"""

import inspect
import json
import sys
from pathlib import Path
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from rangefeed.config.settings import SERVICE_LEVEL, Mqtt
from rangefeed.products import geo_messages, maker, messages
from rangefeed.service.web import api_models

Json = dict[str, Any]

SERVICE_STATUS = "service_status"
MODELS: dict[str, type[BaseModel]] = {
    "frame": messages.FrameMessage,
    "range": messages.RangeMessage,
    "packed": messages.PackedMessage,
    "point": messages.PointMessage,
    "aligned": messages.AlignedMessage,
    "cloud": geo_messages.CloudMessage,
    "projection": geo_messages.ProjectionMessage,
    "platform": geo_messages.PlatformMessage,
    "registration": geo_messages.RegistrationMessage,
    "status": messages.StatusMessage,
    SERVICE_STATUS: messages.ServiceStatusMessage,
}
ARRAYS = (
    "A field with no type is an array: CBOR tag 40 around [shape, typed array] (RFC 8746), "
    "with tag 85 for float32 or 86 for float64, little-endian."
)


class Draft7(GenerateJsonSchema):
    """Generates JSON Schema draft 7, on which AsyncAPI builds.

    For these models, pydantic's own draft differs only in tuples and in where `$defs` go.
    """

    def tuple_schema(self, schema: core_schema.TupleSchema) -> JsonSchemaValue:
        made = super().tuple_schema(schema)
        if "prefixItems" in made:
            made["items"] = made.pop("prefixItems")
        return made

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def schema_and_definitions(name: str, location: str) -> tuple[Json, Json]:
    """Returns a product's schema, and the definitions that it expects at `#/<location>`."""
    schema = MODELS[name].model_json_schema(
        ref_template=f"#/{location}/{{model}}", schema_generator=Draft7, mode="serialization"
    )
    if name in maker.CBOR_NAMES:
        schema["description"] += f" {ARRAYS}"
    return schema, schema.pop("$defs", {})


def json_schema(name: str) -> Json:
    """Returns a product's JSON Schema, as a document that stands alone."""
    schema, definitions = schema_and_definitions(name, "definitions")
    dialect = {"$schema": "http://json-schema.org/draft-07/schema#"}
    return dialect | schema | ({"definitions": definitions} if definitions else {})


def message(name: str) -> Json:
    """Returns the AsyncAPI message object of a product."""
    if name == "preview":
        return {
            "summary": "The range image in colour, about once a second. Retained.",
            "contentType": "image/png",
            "payload": {"type": "string", "format": "binary"},
        }
    return {
        "summary": inspect.getdoc(MODELS[name]),
        "contentType": "application/cbor" if name in maker.CBOR_NAMES else "application/json",
        "payload": {"$ref": f"#/components/schemas/{MODELS[name].__name__}"},
    }


def channel(name: str) -> Json:
    """Returns the AsyncAPI channel object of a product, which is its MQTT topic."""
    if name == SERVICE_STATUS:
        levels, parameter = f"{SERVICE_LEVEL}/{{instance}}/status", "instance"
    else:
        levels, parameter = f"{{source}}/{name}", "source"
    return {
        "address": f"{Mqtt().prefix}/{levels}",
        "parameters": {parameter: {"description": f"The {parameter}'s configured name."}},
        "messages": {name: message(name)},
    }


def operation(name: str) -> Json:
    """Returns the AsyncAPI operation that publishes a product, with its QoS and retain flag."""
    retain = name in (*maker.RETAINED_NAMES, SERVICE_STATUS)
    return {
        "action": "send",
        "channel": {"$ref": f"#/channels/{name}"},
        "bindings": {"mqtt": {"qos": Mqtt().qos, "retain": retain, "bindingVersion": "0.2.0"}},
    }


def asyncapi() -> Json:
    schemas: Json = {}
    for name, model in MODELS.items():
        schema, definitions = schema_and_definitions(name, "components/schemas")
        schemas |= {model.__name__: schema} | definitions
    names = [*maker.NAMES, SERVICE_STATUS]
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "rangefeed",
            "version": str(messages.Message.model_fields["schema_"].default),
            "description": "MISB ST 1002 range imagery. The prefix and QoS are the defaults.",
        },
        "servers": {"local": {"host": "localhost:1883", "protocol": "mqtt"}},
        "channels": {name: channel(name) for name in names},
        "operations": {f"send_{name}": operation(name) for name in names},
        "components": {"schemas": schemas},
    }


def main(folder: Path) -> None:
    documents = {f"{name}.schema.json": json_schema(name) for name in MODELS}
    documents |= {"asyncapi.json": asyncapi(), "openapi.json": api_models.openapi_document()}
    folder.mkdir(exist_ok=True)
    for name, document in documents.items():
        text = json.dumps(document, indent=2, ensure_ascii=False)
        (folder / name).write_text(f"{text}\n", encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "schemas")
