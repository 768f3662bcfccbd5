"""The ring file's `inputs`: the raw PVs, and how they are gathered."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from nlbpm.config.button_order import ButtonOrderField
from nlbpm.config.keys.names import FourPvs, PvName
from nlbpm.files.model import FileModel, choice

MOST_TURNS = 65_536  # unless `max_turns` says otherwise
LARGEST_MAX_TURNS = 2**20
MOST_BPM_TURNS = 2**27
MM_PER_UNIT = {"mm": 1.0, "um": 1e-3, "nm": 1e-6}
Unit = Annotated[Literal["mm", "um", "nm"], choice("mm", "um", "nm")]
Triggered = Annotated[Literal["triggered"], choice("triggered")]
FourNumbers = Annotated[tuple[float, ...], Field(min_length=4, max_length=4)]
Rate = Annotated[float, Field(ge=1e-6, le=1e5)]
Sync = Annotated[Literal["timestamp", "latest"], choice("timestamp", "latest")]


class LockinPlane(FileModel):
    """One plane's lock-in PVs: amplitude and phase, or i and q."""

    amplitude: FourPvs | None = Field(default=None, description="Each button's amplitude, in counts.")
    phase: FourPvs | None = Field(default=None, description="Each button's phase, in phase_unit.")
    i: FourPvs | None = Field(default=None, description="Each button's amplitude · cos(phase), in counts.")
    q: FourPvs | None = Field(default=None, description="Each button's amplitude · sin(phase), in counts.")

    @model_validator(mode="after")
    def _one_pair(self) -> Self:
        given = {key for key in ("amplitude", "phase", "i", "q") if getattr(self, key) is not None}
        if given not in ({"amplitude", "phase"}, {"i", "q"}):
            raise ValueError("give either amplitude and phase, or i and q")
        return self


class Lockin(FileModel):
    """Lock-in electronics that measure each button's oscillation while the beam is shaken."""

    x: LockinPlane | None = Field(default=None, description="The PVs for horizontal shaking.")
    y: LockinPlane | None = Field(default=None, description="The PVs for vertical shaking.")
    phase_unit: Annotated[Literal["degrees", "radians"], choice("degrees", "radians")] | None = Field(
        default=None, description="The unit of the phase PVs; required with them."
    )
    noise: PositiveFloat = Field(default=1.0, description="Noise of i or q, in counts.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.x is None and self.y is None:
            raise ValueError("give the PVs of x, of y or of both")
        if self.phase_unit is None and any(plane and plane.phase for plane in (self.x, self.y)):
            raise ValueError("add phase_unit: degrees or phase_unit: radians")
        return self


class IqTurns(FileModel):
    """Turn-by-turn waveforms as I and Q. A button's signal is their magnitude."""

    i: FourPvs = Field(description="The four waveform PVs of I.")
    q: FourPvs = Field(description="The four waveform PVs of Q.")


class TurnsWhen(FileModel):
    """The setting that tells turns from other data in the same waveforms."""

    pv: PvName
    # The file's values come as text, which would otherwise never be taken for a number.
    equals: float | str = Field(
        union_mode="left_to_right", description="A number, or the text of an enum's state."
    )


class FollowedOffsets(FileModel):
    """The site's own PVs of a BPM's offsets, which are subtracted as `offset` is."""

    x: PvName
    y: PvName
    unit: Unit = Field(description="The unit of these PVs.")


class Wiring(FileModel):
    """What `inputs` sets for every BPM, and one BPM can override. Lists are in `button_order`."""

    button_order: ButtonOrderField | None = None
    signals: FourPvs | PvName | None = Field(
        default=None, description="The four scalar PVs, or one array PV of four; $(NAME) is the BPM's name."
    )
    turns: FourPvs | IqTurns | None = Field(
        default=None, description="The four turn-by-turn waveform PVs, or those of I and Q."
    )
    turns_when: TurnsWhen | None = None
    offsets: FollowedOffsets | None = None
    enable: PvName | None = Field(default=None, description="The site's own PV; 0 leaves the BPM out.")
    lockin: Lockin | None = None
    noise: PositiveFloat | None = Field(
        default=None, description="σ of one corrected sample, in counts; 1 if left out."
    )
    turns_noise: PositiveFloat | None = Field(
        default=None, description="σ of one turn, if it differs from noise."
    )
    pedestals: FourNumbers | None = Field(
        default=None, description="Counts taken off each raw signal before its gain."
    )


class Inputs(Wiring):
    """The raw PVs, and how their updates are gathered into frames."""

    button_order: ButtonOrderField
    rate: Rate = Field(default=10.0, description="Frames a second that the electronics send.")
    sync: Sync = Field(
        default="timestamp", description="Gather by timestamp, or take the latest update of each PV."
    )
    tolerance: PositiveFloat | None = Field(
        default=None,
        description="Seconds by which a timestamp may differ from its frame's; a quarter period if left out.",
    )
    deadline: PositiveFloat | None = Field(
        default=None, description="Seconds that a frame waits for a late BPM."
    )
    stale_after: PositiveFloat | None = Field(
        default=None, description="Seconds without data until a value is INVALID."
    )
    turns_rate: Rate | Triggered | None = Field(
        default=None, description="Turn-by-turn shots a second, or triggered for shots fired by hand."
    )
    turns_tolerance: PositiveFloat | None = Field(
        default=None, description="Seconds between the timestamps of one shot."
    )
    turns_deadline: PositiveFloat | None = Field(
        default=None, description="Seconds that a shot waits for a slow BPM."
    )
    max_turns: int = Field(
        default=MOST_TURNS, ge=2, le=LARGEST_MAX_TURNS, description="The longest record that is fitted whole."
    )
    turns_scale: PositiveFloat = Field(
        default=1.0, description="Counts of one turn for each count of signals, from the same beam."
    )
    lockin_rate: Rate | None = Field(default=None, description="Lock-in readings a second; rate if left out.")
