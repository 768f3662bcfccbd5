"""YAML text to a tree of nodes that know their lines, with every scalar left as it was typed.

The tree is built from the parser's events, without recursion, so the limits hold before anything deep or
large exists.
"""

import re
from dataclasses import dataclass
from typing import Any

import yaml

from nlbpm.errors import InputError
from nlbpm.files.hints import quoted

MAX_DEPTH = 32
MAX_VALUES = 1_000_000  # with every alias written out

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
# YAML also has Null and NULL, but those can be names.
_NOTHING = ("", "~", "null")
_TABBED_INDENT = re.compile(r"^[ -]*\t[ \t-]*", re.MULTILINE)
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")
_REMEDIES = {
    "mapping values are not allowed": "check the indentation, and put quotes round a value with a colon",
    "expected ':'": "a key needs a colon and a space after it",
    "expected key": "check the indentation, and the quotes",
    "expected '-'": "check the indentation",
    "expected ','": "close the bracket, or put quotes round a value that holds brackets or braces",
    "escape": "use single quotes round a value with a backslash",
    "cannot start any token": "put quotes round the value",
    "end of stream": "close the quotes",
    "nesting depth": f"that is past the limit of {MAX_DEPTH} levels",
}


@dataclass(slots=True)
class Node:
    value: "str | list[Node] | dict[str, Node] | None"
    line: int  # of its key, if it has one
    size: int = 1
    height: int = 0

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: child.plain() for key, child in self.value.items()}
        if isinstance(self.value, list):
            return [child.plain() for child in self.value]
        return self.value


@dataclass(slots=True)
class _Open:
    """A list or mapping whose end has not come yet. A mapping's items are key, value, key, value..."""

    is_mapping: bool
    line: int
    anchor: str | None
    items: list[Node]


class _MistakeError(Exception):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(f"line {line}: {message}")


def tidy(text: str) -> str:
    """Undo what pasting and joining files leave behind: no-break spaces, inner byte-order marks, Ctrl-Z."""
    return text.replace("\xa0", " ").replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")


def expand_tabs(text: str, width: int) -> str:
    return _TABBED_INDENT.sub(lambda indent: indent[0].expandtabs(width), text)


def parse(text: str, source: str) -> Node:
    text = tidy(text)
    try:
        if control := _CONTROL.search(text):
            raise _MistakeError(_line_at(text, control.start()), f"remove the character {control[0]!r}")
        return _parse_tabbed(text) if "\t" in text and _TABBED_INDENT.search(text) else _parse(text)
    except _MistakeError as mistake:
        raise InputError(f"{source}, {mistake}") from None


def _line_at(text: str, index: int) -> int:
    return text.count("\n", 0, index) + 1


def _parse_tabbed(text: str) -> Node:
    """YAML forbids indenting with tabs. They are taken where their width makes no difference."""
    trees, mistakes = [], []
    for width in (2, 4, 8):
        try:
            trees.append(_parse(expand_tabs(text, width)))
        except _MistakeError as mistake:
            mistakes.append(mistake)
    if not trees:
        raise mistakes[0]
    if any(tree.plain() != trees[0].plain() for tree in trees):
        line = _line_at(text, next(_TABBED_INDENT.finditer(text)).start())
        raise _MistakeError(line, "the meaning depends on how wide a tab is; indent with spaces")
    return trees[0]


def _parse(text: str) -> Node:
    builder = _Builder()
    try:
        for event in yaml.parse(text, _LOADER):
            builder.take(event)
    except yaml.MarkedYAMLError as error:
        raise _syntax_mistake(error) from None
    return builder.root()


def _syntax_mistake(error: yaml.MarkedYAMLError) -> _MistakeError:
    problem = error.problem or "not YAML"
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    # An open bracket or quote, or a missing colon, is noticed only on a later line.
    if error.context_mark and "block" not in (error.context or ""):
        line = error.context_mark.line + 1
    remedies = [remedy for symptom, remedy in _REMEDIES.items() if symptom in problem]
    return _MistakeError(line, "; ".join([problem, *remedies[:1]]))


class _Builder:
    def __init__(self) -> None:
        self._stack = [_Open(False, 1, None, [])]
        self._anchors: dict[str, Node] = {}
        self._values = 0

    def root(self) -> Node:
        documents = [node for node in self._stack[0].items if node.value is not None]
        if len(documents) > 1:
            raise _MistakeError(documents[1].line, "a second document starts here; remove the --- above")
        return documents[0] if documents else Node(None, 1)

    def take(self, event: Any) -> None:
        line = event.start_mark.line + 1
        if (tag := getattr(event, "tag", None)) and not re.fullmatch(r"tag:yaml\.org,2002:\w+", tag):
            raise _MistakeError(line, f"the tag {quoted(tag)} has no meaning here; write a plain value")
        if isinstance(event, yaml.ScalarEvent):
            self._count(1, 0, line)
            self._add(Node(self._scalar(event, line), line), event.anchor)
        elif isinstance(event, yaml.CollectionStartEvent):
            self._count(1, 1, line)
            self._stack.append(_Open(isinstance(event, yaml.MappingStartEvent), line, event.anchor, []))
        elif isinstance(event, yaml.CollectionEndEvent):
            done = self._stack.pop()
            size = 1 + sum(item.size for item in done.items)
            height = 1 + max((item.height for item in done.items), default=0)
            value = _mapping(done.items) if done.is_mapping else done.items
            self._add(Node(value, done.line, size, height), done.anchor)
        elif isinstance(event, yaml.AliasEvent):
            if (node := self._anchors.get(event.anchor or "")) is None:
                raise _MistakeError(line, f"*{event.anchor} needs a complete &{event.anchor} above it")
            self._count(node.size, node.height, line)
            self._add(Node(node.value, line, node.size, node.height), None)

    def _scalar(self, event: yaml.ScalarEvent, line: int) -> str | None:
        text: str = event.value
        if event.style or event.tag == "tag:yaml.org,2002:str":
            return text
        if text.startswith(("“", "”", "„", "‘", "’")):
            raise _MistakeError(line, f'{text} has curly quotes; use straight ones (")')
        parent = self._stack[-1]
        is_key = parent.is_mapping and len(parent.items) % 2 == 0
        return None if text in _NOTHING and not is_key else text

    def _count(self, size: int, height: int, line: int) -> None:
        self._values += size
        if self._values > MAX_VALUES:
            raise _MistakeError(line, f"more than the limit of {MAX_VALUES:,} values, counting aliases")
        if len(self._stack) - 1 + height > MAX_DEPTH:
            raise _MistakeError(line, f"nested deeper than the limit of {MAX_DEPTH} levels")

    def _add(self, node: Node, anchor: str | None) -> None:
        self._stack[-1].items.append(node)
        if anchor:
            self._anchors[anchor] = node


def _mapping(items: list[Node]) -> dict[str, Node]:
    entries: dict[str, Node] = {}
    for key, node in zip(items[::2], items[1::2], strict=True):
        if not isinstance(key.value, str):
            raise _MistakeError(key.line, "a key must be text; put quotes round a value with braces")
        if key.value in entries:
            first = entries[key.value].line
            raise _MistakeError(key.line, f"the key {quoted(key.value)} is repeated from line {first}")
        node.line = key.line
        entries[key.value] = node
    if merge := entries.pop("<<", None):
        for source in merge.value if isinstance(merge.value, list) else [merge]:
            if not isinstance(source.value, dict):
                raise _MistakeError(merge.line, "<< takes a mapping, or a list of mappings")
            entries |= {name: node for name, node in source.value.items() if name not in entries}
    return entries
