"""Plain text for a terminal: aligned columns, short lists and times."""

from collections.abc import Sequence

_MOST_LISTED = 6


def aligned(rows: Sequence[Sequence[str]], indent: str = "") -> list[str]:
    """The rows as lines, without the columns that have only a heading."""
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    return [indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in zip(*columns, strict=True)]


def some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    size = abs(seconds)
    if size >= 1000:
        return f"{seconds:,.0f} s"
    scale, unit = (
        (1, "s") if size >= 0.9995 or not size else (1e3, "ms") if size >= 0.9995e-3 else (1e6, "us")
    )
    return f"{seconds * scale:.3g} {unit}"
