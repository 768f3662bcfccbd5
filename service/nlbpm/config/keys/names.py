"""What a PV's name may be."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

NAME_MACRO = "$(NAME)"
_PV_CHARACTERS = re.compile(r"[A-Za-z0-9_+:\[\]<>;{}/-]*")


def served_name(text: str) -> str:
    if not _PV_CHARACTERS.fullmatch(text):
        stray = _PV_CHARACTERS.sub("", text)[0]
        raise ValueError(
            f"{stray!r} cannot be part of a PV name; use letters, digits and _ + - : [ ] < > ; {{ }} /"
        )
    return text


def _without_protocol(text: str) -> str:
    """Displays write `ca://NAME` or `pva://NAME`, and names get copied from there."""
    if not (found := re.match(r"([A-Za-z]+)://", text)):
        return text
    if found[1].lower() != "ca":
        raise ValueError(
            f"inputs are read over Channel Access only, so {found[0]} cannot be used; "
            f"if its IOC serves Channel Access too, write {text[found.end() :]}"
        )
    return text[found.end() :]


def _input_name(text: str) -> str:
    text = _without_protocol(text)
    if macro := re.search(r"\$[({][^)}]*[)}]?", text.replace(NAME_MACRO, "")):
        raise ValueError(f"unknown macro {macro[0]}; the only one is {NAME_MACRO}")
    if not re.fullmatch(r"[!-~]{1,200}", text):
        raise ValueError(f"{text!r} is not a PV name: 1 to 200 ASCII characters, with no spaces")
    return text


PvName = Annotated[str, AfterValidator(_input_name)]
FourPvs = Annotated[tuple[PvName, ...], Field(min_length=4, max_length=4)]
