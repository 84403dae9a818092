"""JSON Schemas of the configuration and of the prediction document."""

import operator
from functools import reduce
from types import GenericAlias
from typing import Any, Literal

from pydantic import Field, TypeAdapter, create_model
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core.core_schema import WithDefaultSchema

from models.registry import KINDS
from streamer.config.pipeline import Config, Name


class _Plain(GenerateJsonSchema):
    """Generates schemas without titles or defaults. Ours are held in seconds, not as written."""

    def default_schema(self, schema: WithDefaultSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def config_schema() -> dict[str, Any]:
    literal: Any = Literal
    kinds = [
        create_model(settings.__name__, __base__=settings, kind=(literal[name], ...))
        for name, settings in KINDS.items()
    ]
    models = GenericAlias(dict, (Name, reduce(operator.or_, kinds)))
    fields: dict[str, Any] = {"models": (models, Field(min_length=1))}
    config = create_model("Config", __base__=Config, **fields)
    return _schema(config, "hawkes-streamer configuration")


def prediction_schema() -> dict[str, Any]:
    """Build the schema of a prediction. It allows further fields, which later releases may add."""
    documents = reduce(operator.or_, (settings.document for settings in KINDS.values()))
    return _schema(documents, "hawkes-streamer prediction")


def _schema(kind: Any, title: str) -> dict[str, Any]:
    schema = TypeAdapter(kind).json_schema(schema_generator=_Plain)
    return {"$schema": _Plain.schema_dialect, **schema, "title": title}
