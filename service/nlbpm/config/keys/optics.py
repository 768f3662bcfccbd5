"""The ring file's `optics`."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveFloat, model_validator

from nlbpm.config.keys.names import PvName
from nlbpm.files.model import FileModel, choice


def _tune_or_name(value: Any) -> Any:
    """Text that reads as a number is a tune, not the name of a PV."""
    if isinstance(value, bool):
        raise ValueError("give a tune, or the name of a PV")
    try:
        tune = float(value)
    except (TypeError, ValueError):
        return value
    if not math.isfinite(tune) or tune <= 0 or 2 * tune % 1 == 0:
        raise ValueError("a free tune must be positive, and neither an integer nor a half integer")
    return tune


TuneOrPv = Annotated[float | PvName, BeforeValidator(_tune_or_name)]


class ExciterEntry(FileModel):
    """What shakes the beam, so that the free optics can be worked out from the driven ones."""

    name: str = Field(min_length=1, description="Its row in the model.")
    name_y: str | None = Field(default=None, description="The vertical one's row, if that is another.")
    free_tune_x: TuneOrPv | None = Field(
        default=None, description="The ring's own horizontal tune, or a PV with it."
    )
    free_tune_y: TuneOrPv | None = Field(
        default=None, description="The ring's own vertical tune, or a PV with it."
    )

    @model_validator(mode="after")
    def _needs_a_tune(self) -> Self:
        if self.free_tune_x is None and self.free_tune_y is None:
            raise ValueError(
                "give free_tune_x, free_tune_y or both: the ring's own tunes, with the shaker off"
            )
        return self


class OpticsEntry(FileModel):
    """The betatron phase measurement."""

    tune_x: float = Field(ge=0, description="The nominal horizontal tune.")
    tune_y: float = Field(ge=0, description="The nominal vertical tune.")
    tune_window: float = Field(
        default=0.03, gt=0, le=0.25, description="How far from nominal a tune is looked for."
    )
    method: Annotated[Literal["buttons", "positions"], choice("buttons", "positions")] = Field(
        default="positions",
        description="For waveforms: demodulate each button, as in the paper, or the fitted turns.",
    )
    source: Annotated[Literal["turns", "lockin"], choice("turns", "lockin")] | None = Field(
        default=None, description="Which inputs give the phase; lockin if the ring has them."
    )
    phase_jitter: float = Field(default=0.0, ge=0, le=1, description="Each button's rms phase noise, in rad.")
    model: str | None = Field(default=None, description="A twiss table of the model optics.")
    exciter: ExciterEntry | None = Field(
        default=None, description="Where the beam is shaken: serve the free optics, not the driven ones."
    )
    shaker_x: PvName | None = Field(
        default=None, description="A PV with the horizontal shaker's tune or frequency."
    )
    shaker_y: PvName | None = Field(
        default=None, description="A PV with the vertical shaker's tune or frequency."
    )
    revolution_frequency: PositiveFloat | None = Field(
        default=None, description="Give it, in their unit, if the shaker PVs are frequencies and not tunes."
    )

    @model_validator(mode="after")
    def _exciter_needs_a_model(self) -> Self:
        if self.exciter and self.model is None:
            raise ValueError("exciter needs model, a twiss table that has a row for it")
        return self

    @property
    def free_tunes(self) -> tuple[float | str | None, float | str | None]:
        """In x and y: a number, the name of a PV, or None for a plane that is not corrected."""
        if self.exciter is None:
            return None, None
        return self.exciter.free_tune_x, self.exciter.free_tune_y

    @property
    def exciter_names(self) -> tuple[str | None, str | None]:
        """In x and y; None for a plane that is not corrected."""
        if self.exciter is None:
            return None, None
        x = self.exciter.name if self.exciter.free_tune_x else None
        y = self.exciter.name_y or self.exciter.name
        return x, y if self.exciter.free_tune_y else None
