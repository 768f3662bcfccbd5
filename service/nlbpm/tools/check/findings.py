"""What a check of a ring has to say beside its measurements."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """A problem stops some value from being served, a warning may make one wrong, and a note is advice."""

    level: Literal["problem", "warning", "note"]
    text: str

    @property
    def fails(self) -> bool:
        return self.level != "note"
