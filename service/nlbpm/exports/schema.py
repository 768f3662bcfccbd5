"""The JSON Schema of the ring file: its models, with the rules that their validators hold in code."""

import json
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from nlbpm.config.keys.ring import RingFile

_SERVED_NAME = r"^[A-Za-z0-9_+:\[\]<>;{}/-]*$"
_EXPONENT_FORM = r"[0-9.]+[eE][-+]?[0-9]+$"
# An entry has all the keys of one group, and none of the others'.
_ALTERNATIVES = {
    "GeometryEntry": (("preset",), ("chamber", "buttons"), ("map",)),
    "ButtonEntry": (("angle",), ("x",)),
    "LockinPlane": (("amplitude", "phase"), ("i", "q")),
}
_SIZES = {"circle": ("radius",), "ellipse": ("width", "height"), "polygon": ("points",)}


class _Generator(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def float_schema(self, schema: core_schema.FloatSchema) -> JsonSchemaValue:
        """A YAML 1.1 parser gives 1e-2 as text."""
        number = super().float_schema(schema)
        unsigned = any(number.get(key, -1) >= 0 for key in ("minimum", "exclusiveMinimum"))
        sign = r"\+?" if unsigned else "[-+]?"
        return number | {"type": ["number", "string"], "pattern": f"^{sign}{_EXPONENT_FORM}"}


def _only(keys: tuple[str, ...], groups: Any) -> dict[str, Any]:
    others = {key: {"type": "null"} for group in groups for key in group if key not in keys}
    return {"required": list(keys), "properties": others}


def ring_schema() -> dict[str, Any]:
    schema = RingFile.model_json_schema(schema_generator=_Generator)
    models = schema["$defs"]
    for model, groups in _ALTERNATIVES.items():
        models[model]["anyOf"] = [_only(keys, groups) for keys in groups]
    models["ChamberEntry"]["allOf"] = [
        {"if": {"properties": {"shape": {"const": shape}}}, "then": _only(keys, _SIZES.values())}
        for shape, keys in _SIZES.items()
    ]
    bpm = models["BpmEntry"]["properties"]
    for key in (
        "name",
        "geometry",
    ):  # nlbpm keeps 010 or NO as typed, where an editor sees a number or false.
        bpm[key]["type"] = ["string", "number", "boolean"]
    bpm["name"] |= {
        "pattern": _SERVED_NAME,
        "description": "Its PVs are named prefix, name, colon, quantity.",
    }
    schema["properties"]["prefix"]["pattern"] = _SERVED_NAME
    return {"$schema": _Generator.schema_dialect, **schema, "title": "nlbpm ring file"}


def ring_schema_text() -> str:
    return json.dumps(ring_schema(), indent=1, ensure_ascii=False, sort_keys=True) + "\n"
