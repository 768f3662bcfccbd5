"""Names in a CSV file that stay text when a spreadsheet opens it."""

import re

# Quotes alone do not stop a spreadsheet from making a number of 010 or 1E3, a time of 12:30 or 1A, a date of
# MAR1, or a formula of -X.
_SAFE = re.compile(
    r"(?!(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-.]?\d)[a-z][\w:.-]*|",
    re.IGNORECASE | re.ASCII,
)


def text_cell(text: str) -> str:
    """A whole CSV cell, quoted if need be. What could be misread becomes the constant formula ="text"."""
    if _SAFE.fullmatch(text):
        return text
    formula = '="' + " ".join(text.splitlines()).replace('"', '""') + '"'
    return '"' + formula.replace('"', '""') + '"'


def cell_text(cell: str) -> str:
    """The text in a cell whose CSV quotes are already off: the reverse of `text_cell`."""
    cell = cell.strip()
    return cell[2:-1].replace('""', '"') if cell.startswith('="') and cell.endswith('"') else cell
