"""The ring file, key by key. Its JSON Schema is generated from these models."""

import ipaddress
import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, PositiveFloat, model_validator

from nlbpm.config.button_order import ButtonOrderField
from nlbpm.config.geometry import GeometryEntry
from nlbpm.files.model import FileModel, Format1, choice

MOST_BPMS = 4096
MOST_TURNS = 65_536
NAME_MACRO = "$(NAME)"
_PV_CHARACTERS = re.compile(r"[A-Za-z0-9_+:\[\]<>;{}/-]*")


def _served_name(text: str) -> str:
    if not _PV_CHARACTERS.fullmatch(text):
        stray = _PV_CHARACTERS.sub("", text)[0]
        raise ValueError(
            f"{stray!r} cannot be part of a PV name; use letters, digits and _ + - : [ ] < > ; {{ }} /"
        )
    return text


def _input_name(text: str) -> str:
    if macro := re.search(r"\$[({][^)}]*[)}]?", text.replace(NAME_MACRO, "")):
        raise ValueError(f"unknown macro {macro[0]}; the only one is {NAME_MACRO}")
    if not re.fullmatch(r"[!-~]{1,200}", text):
        raise ValueError(f"{text!r} is not a PV name: 1 to 200 ASCII characters, with no spaces")
    return text


def _network(text: str) -> str:
    try:
        return str(ipaddress.IPv4Network(text, strict=False))
    except ValueError:
        raise ValueError(
            f"{text!r} is not an IPv4 address or a network such as 10.0.1.0/24. "
            "Host names are not taken, since a client can claim any"
        ) from None


PvName = Annotated[str, AfterValidator(_input_name)]
FourPvs = Annotated[tuple[PvName, ...], Field(min_length=4, max_length=4)]
FourNumbers = Annotated[tuple[float, ...], Field(min_length=4, max_length=4)]
Rate = Annotated[float, Field(ge=1e-6, le=1e5)]
Mode = Annotated[Literal["linear", "nonlinear"], choice("linear", "nonlinear")]
InvalidValue = Annotated[Literal["nan", "zero", "hold"], choice("nan", "zero", "hold")]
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


class Wiring(FileModel):
    """What `inputs` sets for every BPM, and one BPM can override. Lists are in `button_order`."""

    button_order: ButtonOrderField | None = None
    signals: FourPvs | None = Field(
        default=None, description="The four scalar PVs; $(NAME) is the BPM's name."
    )
    turns: FourPvs | None = Field(default=None, description="The four turn-by-turn waveform PVs.")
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
    turns_rate: Rate | None = Field(default=None, description="Turn-by-turn acquisitions a second.")
    lockin_rate: Rate | None = Field(default=None, description="Lock-in readings a second; rate if left out.")


class Limits(FileModel):
    """Where a sample stops being trusted."""

    saturation: PositiveFloat | None = Field(
        default=None, description="A raw signal this large is SATURATED."
    )
    min_sum: float | None = Field(
        default=None,
        ge=0,
        description="Under this sum of corrected signals there is NO_BEAM; 20 σ if left out.",
    )
    poor_residual: PositiveFloat = Field(
        default=0.1, description="A larger RESIDUAL is a POOR_FIT, still usable."
    )
    max_residual: PositiveFloat = Field(
        default=0.25, description="A larger RESIDUAL is a BAD_SIGNAL, and INVALID."
    )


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


class Writer(FileModel):
    """Clients that may write: those that match both lists. A list that is left out matches all."""

    addresses: tuple[Annotated[str, AfterValidator(_network)], ...] | None = Field(
        default=None, description="IPv4 addresses or networks."
    )
    users: tuple[str, ...] | None = Field(default=None, description="User names, as the clients state them.")

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if self.addresses is None and self.users is None:
            raise ValueError("give addresses, users or both")
        return self

    def matches(self, address: str, user: str) -> bool:
        return (self.users is None or user in self.users) and (
            self.addresses is None
            or any(ipaddress.IPv4Address(address) in ipaddress.IPv4Network(net) for net in self.addresses)
        )


class BpmEntry(Wiring):
    """One BPM. It can override the ring's inputs here, or under a key `inputs` of its own."""

    name: Annotated[str, Field(min_length=1, max_length=39), AfterValidator(_served_name)]
    geometry: str = Field(description="One of the names under geometries.")
    s: float | None = Field(
        default=None, description="Place along the ring, for plots; its index if left out."
    )
    offset: tuple[float, float] = Field(
        default=(0.0, 0.0), description="What it reads for a centred beam, in mm."
    )
    roll: float = Field(
        default=0.0, ge=-3.1416, le=3.1416, description="Its rotation from +x towards +y, in rad."
    )
    turn_offset: int = Field(
        default=0, ge=-1024, le=1024, description="Its sample i is the ring's turn i + turn_offset."
    )
    inputs: Wiring | None = None
    beta_x: PositiveFloat | None = Field(default=None, description="Model β, in m.")
    beta_y: PositiveFloat | None = Field(default=None, description="Model β, in m.")
    alpha_x: float | None = Field(default=None, description="Model α.")
    alpha_y: float | None = Field(default=None, description="Model α.")
    phase_x: float | None = Field(default=None, description="Model phase, in rad.")
    phase_y: float | None = Field(default=None, description="Model phase, in rad.")


class RingFile(FileModel):
    """An nlbpm ring file. Relative paths start at this file."""

    format: Format1
    prefix: Annotated[str, Field(max_length=60), AfterValidator(_served_name)] = Field(
        description="Every served PV starts with it."
    )
    mode: Mode = Field(default="nonlinear", description="The mode until an operator chooses.")
    invalid_value: InvalidValue = Field(default="nan", description="What stands in for an unusable value.")
    state_dir: str = Field(default="state", description="The folder for operators' settings.")
    gains: str | None = Field(default=None, description="The gains file.")
    pva: bool = Field(default=False, description="Also serve the orbit and the optics as PVAccess tables.")
    writers: tuple[Writer, ...] | None = Field(
        default=None, description="Who may write; everybody if left out."
    )
    geometries: dict[str, GeometryEntry] = Field(min_length=1, max_length=MOST_BPMS)
    inputs: Inputs
    limits: Limits = Limits()
    optics: OpticsEntry | None = None
    bpms: tuple[BpmEntry, ...] = Field(min_length=1, max_length=MOST_BPMS, description="In beam order.")
