"""The ring file's `limits`."""

from pydantic import Field, PositiveFloat

from nlbpm.files.model import FileModel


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
