"""The OpenAPI document, from the models that the routes use."""

from collections import defaultdict
from functools import cache
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from rangefeed.service.web.answers import ERRORS, ErrorResponse, LocateRequest, LocateResponse

LOCATE_PATH, OPENAPI_PATH = "/api/sources/{source}/locate", "/api/openapi.json"
_SCHEMAS = "#/components/schemas/"

Json = dict[str, Any]


class _Untitled(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _json(description: str, model: str | None = None) -> Json:
    schema = {"$ref": _SCHEMAS + model} if model else {"type": "object"}
    return {"description": description, "content": {"application/json": {"schema": schema}}}


def _text(description: str) -> Json:
    return {"description": description, "content": {"text/plain": {"schema": {"type": "string"}}}}


def _get(name: str, summary: str, responses: Json, is_open: bool = False, **more: Any) -> Json:
    if is_open:
        more["security"] = []
    else:
        responses |= {"401": _text("The daemon has a token, and it was not sent.")}
    responses = dict(sorted(responses.items()))
    return {"get": {"operationId": name, "summary": summary, **more, "responses": responses}}


def _locate() -> Json:
    question = LocateRequest.model_json_schema(schema_generator=_Untitled)
    parameters = [{"name": "source", "in": "path", "required": True, "schema": {"type": "string"}}]
    for name, schema in question["properties"].items():
        about = {"description": schema.pop("description"), "required": name in question["required"]}
        # A parameter is left out, and never null.
        parameters.append(
            {"name": name, "in": "query", **about, "schema": schema.get("anyOf", [schema])[0]}
        )
    reasons = defaultdict(list)
    for error, (status, meaning) in ERRORS.items():
        reasons[str(status)].append(f"`{error}`: {meaning}")
    responses = {status: _json(" ".join(lines), "Refusal") for status, lines in reasons.items()}
    responses["200"] = _json("The place.", "Place")
    summary = "The place seen at a pixel of a recent frame."
    return _get("locate", summary, responses, parameters=parameters)


@cache
def openapi_document() -> Json:
    _, models = models_json_schema(
        [(LocateResponse, "serialization"), (ErrorResponse, "serialization")],
        ref_template=_SCHEMAS + "{model}",
        schema_generator=_Untitled,
    )
    readiness = {"200": _text("It is ready."), "503": _text("Why it is not.")}
    return {
        "openapi": "3.1.0",
        "info": {"title": "rangefeed", "version": "1"},
        "servers": [{"url": "http://127.0.0.1:8102"}, {"url": "..", "description": "As served."}],
        "security": [{}, {"token": []}],
        "paths": {
            LOCATE_PATH: _locate(),
            OPENAPI_PATH: _get("describe", "This document.", {"200": _json("OpenAPI 3.1.")}),
            "/metrics": _get("metrics", "Prometheus metrics.", {"200": _text("Every metric.")}),
            "/healthz": _get("health", "Whether it runs.", {"200": _text("It does.")}, True),
            "/readyz": _get("readiness", "Whether it can publish.", readiness, True),
        },
        "components": {
            "schemas": dict(sorted((each["title"], each) for each in models["$defs"].values())),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
