"""Building XML, and putting an export on disk."""

from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from nlbpm.files.atomic import atomic_write


def add(parent: Element, tag: str, value: object = None, /, **attributes: str) -> Element:
    child = SubElement(parent, tag, attributes)
    if value is not None:
        child.text = str(value).lower() if isinstance(value, bool) else str(value)
    return child


def add_all(parent: Element, **values: object) -> Element:
    for tag, value in values.items():
        add(parent, tag, value)
    return parent


def xml_text(root: Element) -> str:
    indent(root, " ")
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode")}\n'


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def write_folder(folder: Path, texts: Mapping[str, str]) -> Path:
    """Returns the first file, which is written last, so that it never links to one that is not there yet."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in reversed(list(texts)):
        write_text(folder / name, texts[name])
    return folder / next(iter(texts))
