"""Tell which BPM a block of rows belongs to, from the lines between the blocks."""

import re
from collections.abc import Collection, Sequence

from nlbpm.files.hints import quoted
from nlbpm.files.table import Chunk, Columns
from nlbpm.files.table.lines import bare, is_comment, is_marker, may_be_a_name, setting

_DEVICE = r"(?:bpm|monitor|pick-?up|detector|location|station|device|element)"
NAME_KEY = re.compile(rf"{_DEVICE}[ _]?(?:name|id|index|number|no\.?|#)?|name", re.IGNORECASE)
_ANNOUNCED = re.compile(
    rf"(?:^|\b(?:of|for|from|at|begin|start)\s+){_DEVICE}[\s,;|\"]+([^\s,;|\"]*\d[^\s,;|\"]*)", re.IGNORECASE
)
_WORDS = re.compile(r"[^\s,;|\"'=()\[\]<>]+")
_NUMBERED = re.compile(rf"{_DEVICE}\S*\d\S*|\S*\d\S*{_DEVICE}\S*", re.IGNORECASE)
# What changes from one record of a BPM to its next.
_OF_A_RECORD = re.compile(
    r"time|date|temp|celsius|current|turn|bunch|shot|trigger|acqui|run|fill|page|sample|count"
    r"|file|part|scan|step|frame|record|event|iteration",
    re.IGNORECASE,
)
_VAGUE_KEY = re.compile(r"\W*(name|device|detector|station|element)", re.IGNORECASE)
_CLOSING = re.compile(r"end\b", re.IGNORECASE)
_MOST_WORDS = 4  # in a heading; a longer line that mentions a BPM is a remark
_REMEDY = (
    "head each block, the first too, with a line such as `BPM: 12W`; "
    "if this line heads none, start it with # or remove it"
)


class Blocks:
    """Follows a table's chunks in order. Rows of several BPMs, taken for one's, would pass for motion."""

    def __init__(self, table: Columns, known: Collection[str], strict: bool) -> None:
        """Unless it is `strict`, a table with no title is one block, whatever remarks stand among its rows."""
        self._table, self._known = table, known
        self._strict = strict
        self.remarks: dict[int, str] = {}  # those that were passed over, by line
        named = [name for _, name in self._names_in(list(enumerate(table.titles)))]
        self._last_names = set(named)
        words = [word for word in map(_sole_word, table.titles) if word]
        self.first = next(reversed(named or words), None)  # the name above the first row, or what may be one
        self.is_headed_by_word = bool(words) and words[-1] == self.first
        self._current = self.first
        self._pending: dict[int, str] = {}  # lines of text that no row has followed yet

    def split(self, chunk: Chunk) -> tuple[list[int], list[tuple[int, str | None]]]:
        """The chunk's lines that are no rows after all, and the first line and the name of each run of rows."""
        words = {
            line: word
            for line, word in chunk.words.items()
            if self._strict or self.first or self._name_in(word)
        }
        texts = self._pending | chunk.texts | words
        runs = [(0, self._current)]
        self._pending = {}
        rows = chunk.lines[[line not in words for line in chunk.lines.tolist()]] if words else chunk.lines
        gaps: dict[int, list[int]] = {}
        for line in sorted(texts):
            gaps.setdefault(int(rows.searchsorted(line)), []).append(line)
        for row, lines in gaps.items():
            if row == len(rows):
                self._pending = {line: texts[line] for line in lines}
            elif name := self._heading([(line, texts[line]) for line in lines]):
                self._current = name
                runs.append((int(rows[row]), name))
        return list(words), runs

    def _heading(self, gap: Sequence[tuple[int, str]]) -> str | None:
        """The name of the block that these lines start, or None if the rows just go on."""
        named = self._names_in(gap)
        new = [(line, name) for line, name in named if name not in self._last_names]
        if new and named[-1][1] == self._current:
            raise self._table.error(new[0][0], f"{quoted(new[0][1])} may start another BPM's rows; {_REMEDY}")
        self._last_names = {name for _, name in named} or self._last_names
        named = named or [(line, word) for line, text in gap if (word := _sole_word(text))]
        if named and self.first:
            return named[-1][1]
        doubtful = named or [(line, bare(text)) for line, text in gap if self._may_head_a_block(text)]
        for line, text in reversed(doubtful):
            if named or self._strict or self._mentioned(text) or self._table.titles:
                raise self._table.error(line, f"{quoted(text)} may start another BPM's rows; {_REMEDY}")
            self.remarks[line] = text
        return None

    def _names_in(self, lines: Sequence[tuple[int, str]]) -> list[tuple[int, str]]:
        """Each name with its line, the likeliest last: `Location : 12W` counts for more than `Device : ADC3`."""
        found = [(line, text, name) for line, text in lines if (name := self._name_in(text))]
        found.sort(key=lambda each: (each[2] in self._known, not _VAGUE_KEY.match(each[1])))
        return [(line, name) for line, _, name in found]

    def _name_in(self, text: str) -> str | None:
        """From `Monitor : 12W`, `# BPM 12W` or `BPM_12W`, or from a short line that has a name known to us."""
        text = bare(text)
        words: list[str] = [word.rstrip(":.") for word in _WORDS.findall(text)]
        if not words or _CLOSING.match(text):
            return None
        if text in self._known:
            return text
        if (found := setting(text)) and NAME_KEY.fullmatch(found[0]):
            return next(iter(_WORDS.findall(found[1])), None)
        if announced := _ANNOUNCED.search(text):
            whole = re.sub(r"\s+", " ", announced[0])
            return whole if whole in self._known else announced[1].rstrip(":.")
        if len(words) == 1 and (words[0] in self._known or _NUMBERED.fullmatch(words[0])):
            return words[0]
        mentioned = self._mentioned(text)
        return mentioned.pop() if len(mentioned) == 1 and len(words) <= _MOST_WORDS else None

    def _mentioned(self, text: str) -> set[str]:
        words = (word.rstrip(":.") for word in _WORDS.findall(text))
        return {word for word in words if word in self._known and not word.isdecimal()}

    def _may_head_a_block(self, text: str) -> bool:
        """Whether a line that gives no name could still be where another BPM's rows start."""
        words = bare(text)
        if _CLOSING.match(words) or not (start := _WORDS.findall(words)[:1]):
            return False
        if self._mentioned(text) - {self._current}:
            return True
        titles = [bare(title) for title in self._table.titles]
        if words in titles or _OF_A_RECORD.search(start[0]):
            return False
        if is_comment(text):  # Two remarks may well start alike, so only a number may differ.
            return re.sub(r"\d+", "0", words) in [re.sub(r"\d+", "0", title) for title in titles]
        return True


def _sole_word(text: str) -> str | None:
    words = _WORDS.findall(text)
    if len(words) != 1 or is_comment(text) or is_marker(text) or _CLOSING.match(words[0]):
        return None
    is_directive = text.lower().lstrip('"').startswith("sep=")
    return words[0].rstrip(":") if may_be_a_name(words[0]) and not is_directive else None
