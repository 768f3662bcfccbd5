"""The ring file's top level, and its list of BPMs."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field, PositiveFloat

from nlbpm.config.geometry import BeamSize, GeometryEntry
from nlbpm.config.keys.inputs import Inputs, Unit, Wiring
from nlbpm.config.keys.limits import Limits
from nlbpm.config.keys.names import served_name
from nlbpm.config.keys.optics import OpticsEntry
from nlbpm.config.keys.watch import WatchEntry, WatchField
from nlbpm.config.keys.writers import Writer
from nlbpm.files.model import FileModel, Format1, choice

MOST_BPMS = 4096
Mode = Annotated[Literal["linear", "nonlinear"], choice("linear", "nonlinear")]
InvalidValue = Annotated[Literal["nan", "zero", "hold"], choice("nan", "zero", "hold")]


class BpmEntry(Wiring):
    """One BPM. It can override the ring's inputs here, or under a key `inputs` of its own."""

    name: Annotated[str, Field(min_length=1, max_length=39), AfterValidator(served_name)]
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
    beam_size: BeamSize | None = Field(
        default=None, description="The beam's rms size here in x and y, in mm, if not its geometry's."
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
    prefix: Annotated[str, Field(max_length=60), AfterValidator(served_name)] = Field(
        description="Every served PV starts with it."
    )
    mode: Mode = Field(default="nonlinear", description="The mode until an operator chooses.")
    unit: Unit = Field(default="mm", description="The unit of the served positions, offsets and references.")
    invalid_value: InvalidValue = Field(default="nan", description="What is served for an unusable value.")
    state_dir: str = Field(default="state", description="The folder for operators' settings.")
    gains: str | None = Field(default=None, description="The gains file.")
    threads: int = Field(default=1, ge=1, le=64, description="How many cores may fit turn-by-turn records.")
    pva: bool = Field(default=False, description="Also serve the orbit and the optics as PVAccess tables.")
    writers: tuple[Writer, ...] | None = Field(
        default=None, description="Who may write; everybody if left out."
    )
    geometries: dict[str, GeometryEntry] = Field(min_length=1, max_length=MOST_BPMS)
    inputs: Inputs
    limits: Limits = Limits()
    watch: WatchField = WatchEntry()
    optics: OpticsEntry | None = None
    bpms: tuple[BpmEntry, ...] = Field(min_length=1, max_length=MOST_BPMS, description="In beam order.")
