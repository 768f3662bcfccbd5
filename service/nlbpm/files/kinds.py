"""What kind of file one is, by its first bytes and not its name, and what to do with one that is not read."""

import re
from enum import Enum
from pathlib import Path

from nlbpm.files.binary import StrPath, head_of, open_bytes


class Kind(Enum):
    """Each value says what the file is, and the way on for one who brought it where it is not read."""

    NPZ = "a NumPy .npz file; write this table with numpy.savetxt"
    NPY = "a NumPy array; write it with numpy.savetxt"
    MATLAB = "a MATLAB file; write this table with writematrix"
    HDF5 = "an HDF5 file; write this table as CSV"
    SDDS = "an SDDS file; write this table as CSV with sdds2spreadsheet"
    ZIP = "a workbook or another ZIP archive; save it as CSV, or unpack it"
    EXCEL = "an Excel workbook; save it as CSV"
    RICH_TEXT = "rich text; save it as plain text"
    DXF = "a DXF drawing; list the wall's corners in a table of x and y, and name that as `points: FILE` in a chamber"
    CAD = "a CAD model; list the wall's corners in a table of x and y, and name that as `points: FILE` in a chamber"
    ROOT = "a ROOT file; save its branches with uproot and numpy.savez"
    PARQUET = "a Parquet or Arrow file; save it as CSV with pandas"
    TDMS = "a LabVIEW TDMS file; save its channels with npTDMS and numpy.savez"
    PICKLE = "a Python pickle, which could run code; save its arrays with numpy.savez"
    PDF = "a PDF document; copy its table into a text file"
    PICTURE = "a picture; give the numbers that it was drawn from"
    PACKED = "an archive or a compressed file other than gzip, bzip2 and xz; unpack it"


_STARTS = {
    Kind.NPZ: rb"PK\x03\x04.{26}[ -~]{1,200}?\.npy",
    Kind.NPY: rb"\x93NUMPY",
    Kind.HDF5: rb"(.{512})?\x89HDF\r\n",  # MATLAB 7.3 puts its own 512 bytes in front.
    Kind.MATLAB: rb"MATLAB \d\.\d MAT-file",
    Kind.ZIP: rb"PK\x03\x04",
    Kind.EXCEL: rb"\xd0\xcf\x11\xe0",
    Kind.RICH_TEXT: rb"\{\\rtf",
    Kind.ROOT: rb"root\x00",
    Kind.PARQUET: rb"PAR1\x15|ARROW1\x00",
    Kind.TDMS: rb"TDSm",
    Kind.PICKLE: rb"\x80[\x02-\x05]",
    Kind.PDF: rb"%PDF-",
    Kind.PICTURE: rb"\x89PNG|\xff\xd8\xff",
    Kind.PACKED: rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[ \x00]",
}
# These are text, which may be in any encoding.
_TEXT_STARTS = {
    Kind.SDDS: rb"SDDS\d\s",
    Kind.DXF: rb"(999\s+[^\r\n]*\s+)*0\s+SECTION\s+2\s|AutoCAD Binary DXF",
    Kind.CAD: rb"ISO-10303-21;|AC10\d\d[^ -~\s]|solid\b[^\r\n]*\s+facet normal",
}


def kind_of_head(head: bytes) -> Kind | None:
    """None for plain text, and for what is not known."""
    for kind, start in _STARTS.items():
        if re.match(start, head, re.DOTALL):
            return kind
    letters = head.replace(b"\x00", b"").lstrip(b"\xff\xfe\xef\xbb\xbf \t\r\n")
    return next((kind for kind, start in _TEXT_STARTS.items() if re.match(start, letters)), None)


def kind_of(path: StrPath) -> Kind | None:
    """A pipe is not looked at, since that would take its first bytes from whoever reads it next."""
    if not Path(path).is_file():
        return None
    with open_bytes(path) as stream:
        return kind_of_head(head_of(stream))
