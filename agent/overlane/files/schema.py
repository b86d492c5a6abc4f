"""The JSON Schema of a kind of file, for an editor."""

from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema


class _LenientSchema(GenerateJsonSchema):
    """Allows numbers and booleans as text, because an editor reads `007` and `true` as those."""

    def str_schema(self, schema: core_schema.StringSchema) -> JsonSchemaValue:
        return super().str_schema(schema) | {"type": ["string", "number", "boolean"]}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def json_schema(model: type[BaseModel]) -> dict[str, Any]:
    schema = model.model_json_schema(schema_generator=_LenientSchema)
    return {"$schema": _LenientSchema.schema_dialect} | schema
