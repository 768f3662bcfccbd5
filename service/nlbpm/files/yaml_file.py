"""The one reader of YAML files.

Every scalar stays the text that was typed, so `010` and `NO` survive as names; the model that validates the
document decides what is a number. Only an empty value, `~` and lower-case `null` are None, and no key is.
"""

from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from nlbpm.errors import InputError
from nlbpm.files.complaints import Location, complaints
from nlbpm.files.model import refuse_newer_format
from nlbpm.files.text import StrPath, read_text
from nlbpm.files.yaml_tree import Node, parse

MAX_CHARACTERS = 8_000_000
_MOST_REPORTED = 10

Model = TypeVar("Model", bound=BaseModel)


class YamlDocument:
    """A file's `data`, as dicts, lists, text and None, and the means to point at a line of it."""

    def __init__(self, text: str, path: StrPath) -> None:
        self.path = Path(path)
        self._root = parse(text, str(path))
        self.data: Any = self._root.plain()

    def validate(self, model: type[Model]) -> Model:
        if self.data is None:
            raise InputError(f"{self.path}: the file is empty")
        try:
            refuse_newer_format(model, self.data)
        except ValueError as error:
            raise self.error(("format",), str(error)) from None
        try:
            return model.model_validate(self.data)
        except ValidationError as error:
            found = sorted(complaints(error.errors(), self.data), key=lambda fault: self.line(fault[0]))
        lines = [str(self.error(*fault)) for fault in found[:_MOST_REPORTED]]
        if len(found) > _MOST_REPORTED:
            lines.append(f"and {len(found) - _MOST_REPORTED} more")
        raise InputError("\n".join(lines))

    def error(self, location: Location, message: str) -> InputError:
        """An error, for the caller to raise, at a place such as ("bpms", 3, "geometry")."""
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location)
        subject = f"{key.removeprefix('.')}: " if key else ""
        return InputError(f"{self.path}, line {self.line(location)}: {subject}{message}")

    def line(self, location: Location) -> int:
        """The line of a place, or of the nearest thing around it that the file has."""
        node: Node = self._root
        for part in location:
            if isinstance(node.value, dict) and isinstance(part, str):
                node = node.value.get(part, node)
            elif isinstance(node.value, list) and isinstance(part, int) and part < len(node.value):
                node = node.value[part]
        return node.line


def read_yaml(path: StrPath) -> YamlDocument:
    return YamlDocument(read_text(path, MAX_CHARACTERS), path)
