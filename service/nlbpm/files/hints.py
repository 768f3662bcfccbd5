"""Words for error messages: what was probably meant."""

from collections.abc import Iterable
from difflib import get_close_matches

_MOST_LISTED = 16
_LONGEST_QUOTE = 60


def quoted(text: str) -> str:
    return repr(text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}...")


def suggest(word: str, known: Iterable[str]) -> str:
    """'did you mean ...?' where one of `known` is close to `word`, else what there is to choose from."""
    names = list(known)
    folded = {name.casefold(): name for name in names}
    if close := get_close_matches(word[:_LONGEST_QUOTE].casefold(), folded, n=1):
        return f"did you mean {folded[close[0]]!r}?"
    if not names:
        return "there is nothing to choose from"
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return f"choose from {', '.join(names[:_MOST_LISTED])}{more}"
