"""The order in which a site lists a BPM's four buttons, and the way to and from the paper's."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

from nlbpm.errors import InputError
from nlbpm.files.hints import quoted

PAPER_LABELS = ("-x-y", "+x-y", "-x+y", "+x+y")
_NAMED = {"paper": PAPER_LABELS, "ABCD": ("+x+y", "-x+y", "-x-y", "+x-y")}
_FORMS = "write paper, ABCD, or the four corners in your order, such as [-x+y, -x-y, +x-y, +x+y]"


@dataclass(frozen=True)
class ButtonOrder:
    labels: tuple[str, ...]  # each button's corner, such as "+x+y", in the site's order

    def __post_init__(self) -> None:
        for label in self.labels:
            if label not in PAPER_LABELS:
                raise InputError(f"{quoted(label)} is not a button order or a corner; {_FORMS}")
        if len(self.labels) != 4:
            raise InputError(f"a button order has 4 corners, not {len(self.labels)}; {_FORMS}")
        if missing := [label for label in PAPER_LABELS if label not in self.labels]:
            raise InputError(f"the button order repeats a corner and lacks {' and '.join(missing)}")

    @property
    def site_index(self) -> tuple[int, ...]:
        """For each button in the paper's order, its place in the site's list."""
        return tuple(self.labels.index(label) for label in PAPER_LABELS)

    def to_paper(self, values: ArrayLike) -> NDArray[Any]:
        """A copy with the last axis taken from the site's order to the paper's."""
        return _pick(values, self.site_index)

    def from_paper(self, values: ArrayLike) -> NDArray[Any]:
        """A copy with the last axis taken from the paper's order to the site's."""
        return _pick(values, [PAPER_LABELS.index(label) for label in self.labels])

    def mirrored(self, planes: Sequence[str]) -> "ButtonOrder":
        """The order that reverses these planes, of "x" and "y"."""
        labels = self.labels
        for plane in planes:
            other = {f"+{plane}": f"-{plane}", f"-{plane}": f"+{plane}"}
            labels = tuple(other.get(each[:2], each[:2]) + other.get(each[2:], each[2:]) for each in labels)
        return ButtonOrder(labels)

    def __str__(self) -> str:
        names = [name for name, labels in _NAMED.items() if labels == self.labels]
        return names[0] if names else f"[{','.join(self.labels)}]"


def _pick(values: ArrayLike, index: Sequence[int]) -> NDArray[Any]:
    array = np.asarray(values)
    if array.shape[-1:] != (4,):
        raise InputError(f"the last axis must hold 4 buttons, but the shape is {array.shape}")
    return np.take(array, index, axis=-1)


def parse_button_order(value: str | Sequence[str]) -> ButtonOrder:
    """Read `paper`, `ABCD`, a list of four corners, or that list written as one word."""
    if isinstance(value, str):
        for name, labels in _NAMED.items():
            if value.strip().casefold() == name.casefold():
                return ButtonOrder(labels)
        value = re.findall(r"[^\s,;\[\]'\"]+", value)
    elif not isinstance(value, Sequence):
        raise InputError(f"this is not a button order; {_FORMS}")
    return ButtonOrder(tuple(_corner(str(label)) for label in value))


def _corner(label: str) -> str:
    tidied = label.replace("−", "-").replace(" ", "").lower()
    return tidied if tidied in PAPER_LABELS else label


ButtonOrderField = Annotated[
    ButtonOrder,
    PlainValidator(lambda value: value if isinstance(value, ButtonOrder) else parse_button_order(value)),
    PlainSerializer(str, return_type=str),
    WithJsonSchema(
        {
            "description": "The order of the four buttons. ABCD is [+x+y, -x+y, -x-y, +x-y].",
            "anyOf": [
                {"enum": list(_NAMED)},
                {
                    "type": "array",
                    "items": {"enum": list(PAPER_LABELS)},
                    "minItems": 4,
                    "maxItems": 4,
                    "uniqueItems": True,
                },
            ],
        }
    ),
]
