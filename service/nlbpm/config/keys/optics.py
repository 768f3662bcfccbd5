"""The ring file's `optics`."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat

from nlbpm.config.keys.names import PvName
from nlbpm.files.model import FileModel, choice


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
    model: str | None = Field(default=None, description="A TFS table of the model optics.")
    shaker_x: PvName | None = Field(
        default=None, description="A PV with the horizontal shaker's tune or frequency."
    )
    shaker_y: PvName | None = Field(
        default=None, description="A PV with the vertical shaker's tune or frequency."
    )
    revolution_frequency: PositiveFloat | None = Field(
        default=None, description="Give it, in their unit, if the shaker PVs are frequencies and not tunes."
    )
