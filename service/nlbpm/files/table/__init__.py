"""Tables: columns of numbers with names, from text or from arrays."""

from nlbpm.files.table.columns import Chunk, Columns, heading_key
from nlbpm.files.table.reader import MAX_LINE, Row, Table, open_table

__all__ = ["MAX_LINE", "Chunk", "Columns", "Row", "Table", "heading_key", "open_table"]
