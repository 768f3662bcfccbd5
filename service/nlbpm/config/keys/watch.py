"""The ring file's `watch`."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, GetPydanticSchema, model_validator

from nlbpm.files.model import FileModel

GainChange = Annotated[float, Field(gt=0, lt=1)]


class WatchEntry(FileModel):
    """The watch on every button. `watch: false` turns all of it off."""

    gains: bool = Field(default=True, description="Watch for a change of a button's gain.")
    minor: GainChange = Field(default=0.01, description="A GAIN_CHANGE this large is MINOR; 0.01 is 1%.")
    invalid: GainChange = Field(default=0.05, description="A GAIN_CHANGE this large is INVALID.")
    repeats: bool = Field(
        default=True, description="Readings that repeat more often than noise allows are STALE."
    )

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.invalid < self.minor:
            raise ValueError(f"invalid ({self.invalid:g}) must not be less than minor ({self.minor:g})")
        return self


def _from_switch(value: Any) -> Any:
    word = str(value).strip().casefold()
    if word in ("true", "on", "yes"):
        return {}
    if word in ("false", "off", "no"):
        return {"gains": False, "repeats": False}
    return value


def _schema_with_switch(schema: Any, handler: Any) -> dict[str, Any]:
    return {"anyOf": [handler(schema), {"type": "boolean"}]}


WatchField = Annotated[
    WatchEntry, BeforeValidator(_from_switch), GetPydanticSchema(get_pydantic_json_schema=_schema_with_switch)
]
