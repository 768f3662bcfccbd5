"""Change some entries of a YAML file and leave the rest of its text, comments included, as it was."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from nlbpm.errors import InputError
from nlbpm.files.yaml_tree import Node, expand_tabs, parse, tidy

# Any other YAML reader, too, takes these for text, and these for numbers.
_PLAIN_TEXT = re.compile(
    r"(?!(y|n|yes|no|on|off|true|false|null|0[box].*|[\d_]+e\d+)$)\d*[a-z]\w*(-\w+)*",
    re.IGNORECASE | re.ASCII,
)
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+(e[-+]\d+)?)?")
_COMMENT = re.compile(r"""(?:"(?:\\.|[^"\\])*"|'[^']*'|[^#]|(?<=\S)#)*+(#.*)""")


def set_entries(text: str, section: str, entries: Mapping[str, Any]) -> str:
    """The text with these entries set, each on one line, under the top-level key `section`.

    Values are dicts, lists and text, as the reader gives them.
    """
    text = tidy(text)
    root = parse(text, section)
    wanted = root.plain() or {}
    wanted[section] = {**(wanted.get(section) or {}), **entries}
    lines = expand_tabs(text, 8).rstrip("\n").split("\n")
    edited = "\n".join(_edited(lines, root, section, entries)) + "\n"
    with suppress(InputError):
        if parse(edited, section).plain() == wanted:
            return edited
    # Flow style, or an alias of what changed: the values are written afresh, under the comments.
    return "\n".join([*_comments(lines), *_block(wanted)]) + "\n"


def _edited(lines: list[str], root: Node, section: str, entries: Mapping[str, Any]) -> list[str]:
    top = root.value if isinstance(root.value, dict) else {}
    if section not in top:
        return [*lines, *_block({section: entries})]
    node = top[section]
    old = node.value if isinstance(node.value, dict) else {}
    end = min((other.line - 1 for other in top.values() if other.line > node.line), default=len(lines))
    starts = sorted((child.line - 1, name) for name, child in old.items())
    indent = re.split(r"\S", lines[starts[0][0]])[0] if starts else "  "

    lines = list(lines)
    end = _content_end(lines, end)
    lines[end:end] = [f"{indent}{_entry(name, value)}" for name, value in entries.items() if name not in old]
    for start, name in reversed(starts):
        if name in entries:
            end = _content_end(lines, end)
            lines[start:end] = [
                "  ".join([indent + _entry(name, entries[name]), *_comments(lines[start:end])])
            ]
        end = start
    return lines


def _content_end(lines: list[str], end: int) -> int:
    """Step back over comments and empty lines, which belong to what follows."""
    while end and lines[end - 1].lstrip()[:1] in ("", "#"):
        end -= 1
    return end


def _comments(lines: list[str]) -> list[str]:
    return [found[1] for line in lines if (found := _COMMENT.match(line))]


def _block(data: Mapping[str, Any]) -> list[str]:
    lines = []
    for key, value in data.items():
        if isinstance(value, Mapping):
            lines += [f"{_text(key)}:", *(f"  {_entry(*entry)}" for entry in value.items())]
        else:
            lines.append(_entry(key, value))
    return lines


def _entry(key: str, value: Any) -> str:
    return f"{_text(key)}: {_flow(value)}"


def _flow(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(_entry(*entry) for entry in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_flow, value)) + "]"
    if value is None:
        return "null"
    return str(value) if _PLAIN_NUMBER.fullmatch(value) else _text(value)


def _text(text: str) -> str:
    if _PLAIN_TEXT.fullmatch(text):
        return text
    quoted = json.dumps(text, ensure_ascii=False)
    return "".join(mark if mark.isprintable() else _escaped(mark) for mark in quoted)


def _escaped(mark: str) -> str:
    is_undecoded_byte = "\ud800" <= mark <= "\udfff"
    return "?" if is_undecoded_byte else f"\\U{ord(mark):08x}"
