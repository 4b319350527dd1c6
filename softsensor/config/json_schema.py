"""The config's JSON Schema, with which an editor completes and checks its keys."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from softsensor.config.docstrings import docstrings
from softsensor.config.schema import Config

FILE_NAME = "softsensor.schema.json"
DIRECTIVE = f"#:schema ./{FILE_NAME}"
"""As a config's first line, this tells an editor where the schema is."""


class _AsWritten(GenerateJsonSchema):
    """Describes what a user may write, rather than what that is turned into."""

    def model_schema(self, schema: core_schema.ModelSchema) -> JsonSchemaValue:
        described = super().model_schema(schema)
        for key, text in docstrings(schema["cls"]).items():
            described["properties"][key]["description"] = text
        return described

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> JsonSchemaValue:
        """A validator that runs first takes a bare value: "30 s" for a number, or one value for a whole table."""
        inner = super().function_before_schema(schema)
        if getattr(schema["function"]["function"], "__self__", None):  # a table's own check, which takes no more
            return inner
        if inner.get("type") in ("string", "number"):
            return inner | {"type": ["string", "number"]}
        return {"anyOf": [inner, {"type": ["string", "number"]}]}

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        """TOML has no null."""
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        described = super().default_schema(schema)
        plain = isinstance(described.get("default"), str | int | float) and described["default"] != float("inf")
        return {key: value for key, value in described.items() if key != "default" or plain}

    def datetime_schema(self, schema: core_schema.DatetimeSchema) -> JsonSchemaValue:
        """TOML has a type of its own for these, which JSON Schema cannot name."""
        return {}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def json_schema() -> str:
    schema = Config.model_json_schema(schema_generator=_AsWritten)
    return json.dumps({"$schema": _AsWritten.schema_dialect, **schema, "title": "softsensor"}, indent=1) + "\n"
