"""The base of every model of a user's file, and the field types that they share."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator
from pydantic_core import PydanticCustomError

from nlbpm.files.hints import quoted, suggest


class FileModel(BaseModel):
    """Frozen, with no unknown keys and no infinite or NaN numbers."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, data: Any) -> Any:
        # Pydantic's own error does not say which keys the model has.
        if isinstance(data, dict) and cls.model_config.get("extra") == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            if unknown := [str(key) for key in data if key not in known and key not in cls.model_fields]:
                context = {"key": unknown[0], "count": len(unknown), "hint": suggest(unknown[0], known)}
                raise PydanticCustomError("unknown_key", "unknown key '{key}'; {hint}", context)
        return data


def choice(*values: str) -> BeforeValidator:
    """Accept these words in any letter case: `Annotated[Literal["a", "b"], choice("a", "b")]`."""
    spellings = {value.casefold(): value for value in values}

    def spell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if (word := value.strip().casefold()) not in spellings:
            raise ValueError(f"unknown value {quoted(value)}; {suggest(value, values)}")
        return spellings[word]

    return BeforeValidator(spell)


def _format_1(value: Any) -> int:
    text = str(value).strip().removesuffix(".0")
    if text == "1":
        return 1
    if text.isdecimal() and float(text) > 1:
        raise PydanticCustomError(
            "newer_format",
            "format {found} was written for a newer nlbpm, and this one reads format 1; upgrade nlbpm",
            {"found": text},
        )
    raise ValueError("should be 1")


Format1 = Annotated[Literal[1], BeforeValidator(_format_1)]


def refuse_newer_format(model: type[BaseModel], data: Any) -> None:
    """Raise for a newer `format` before any other key is judged, since a newer file has keys unknown here."""
    field = model.model_fields.get("format")
    if field and isinstance(data, dict) and data.get("format") is not None:
        for rule in field.metadata:
            if isinstance(rule, BeforeValidator) and rule.func is _format_1:
                _format_1(data["format"])
