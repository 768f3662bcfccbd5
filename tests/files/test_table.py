import numpy as np
import pytest

from nlbpm.errors import InputError
from nlbpm.files.table import MAX_LINE, open_table

# Long enough for NumPy's path as well as the line-by-line one.
VALUES = np.array([[1234.5 + row, -0.25, 3e-7, 16384] for row in range(40)])
BODY = "".join(f"{row[0]},-0.25,3e-7,16384\n" for row in VALUES)
CLEAN = "a,b,c,d\n" + BODY
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": f"Strahllage in µm, 20 °C\n{CLEAN}".encode("cp1252"),
    "Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.rstrip().encode(),
    "Ctrl-Z": f"{CLEAN}\x1a".encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "padded": CLEAN.replace(",", " , ").encode(),
    "decimal commas": SEMICOLONS.encode(),
    "decimal commas and tabs": SEMICOLONS.replace(";", "\t").encode(),
    "thousands": SEMICOLONS.replace("\n12", "\n1.2").replace("16384", "16.384").encode(),
    "sep line": f"sep=;\n{SEMICOLONS}".encode(),
    "title": f"Run 12 of 2026-01-02,,,\n\n{CLEAN}".encode(),
    "units row": f"a,b,c,d\nmV,mV,mV,counts\n{BODY}".encode(),
    "units in headings": f"A (mV),B [mV],C,D\n{BODY}".encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n").encode(),
    "last delimiter": CLEAN.replace("\n", ",\n").encode(),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()).encode(),
    "commented header": f"# {CLEAN}# the end\n".encode(),
    "Fortran": CLEAN.replace("3e-7", "3.0D-07").replace("-0.25", "−.25").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, columns="abcd", max_rows=10**6, keep_bad=False, **options):
        (path := tmp_path / "table.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        with open_table(path, **options) as table:
            return table.read([table.column(name) for name in columns], max_rows=max_rows, keep_bad=keep_bad)

    return read


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(read, form):
    np.testing.assert_array_equal(read(SAVED[form]).values, VALUES)


def test_joined_files_lose_their_second_header(read):
    assert len(read(2 * CLEAN.encode("utf-8-sig")).values) == 80


@pytest.mark.parametrize("row", [0, 20, 39])
@pytest.mark.parametrize("bad", ["1,2,3", "1,2,3,4,5", "1,#N/A,3,4", "1,,3,4", "timeout", "1,2,3,0x10"])
def test_a_bad_row_keeps_its_place_and_its_line(read, bad, row):
    lines = CLEAN.splitlines()
    lines[row + 1] = bad
    chunk = read("\n".join(lines), keep_bad=True)
    np.testing.assert_array_equal(chunk.values, np.where(np.arange(40)[:, None] == row, np.nan, VALUES))
    assert list(chunk.problems) == [row + 2]
    with pytest.raises(InputError, match=f"line {row + 2}: "):
        read("\n".join(lines))


def test_lines_are_counted_across_blocks(read):
    chunk = read(CLEAN + BODY * 1500 + "\n1,2,x,4\n" + BODY, keep_bad=True)
    assert chunk.problems == {60_043: "'x' in column 'c' is not a number"}
    assert len(chunk.values) == 60_081


def test_a_comma_before_three_digits_is_ambiguous_until_told(read):
    text = "a\tb\tc\td\n16,384\t15,000\t14,123\t16,001\n"
    with pytest.raises(
        InputError, match=r"line 2: '16,384' may have a decimal mark or a thousands separator"
    ):
        read(text)
    assert read(text, decimal=".").values[0, 0] == 16384
    assert read(text, decimal=",").values[0, 0] == 16.384


def test_a_point_among_decimal_commas_is_not_guessed(read):
    with pytest.raises(InputError, match=r"line 42: .*the decimal mark in this table is ','"):
        read(SEMICOLONS + "1.234;1;1;1\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no data"),
        (b"a,b,c,d\n", "no rows of numbers"),
        (b"PK\x03\x04rest", "save it as CSV"),
        (b"\x1f\x8b\x08", "gzip"),
        (b"a,b,c,e\n1,2,3,4\n", "no column 'd'"),
        (b"a,b,c,D,D\n1,2,3,4,5\n", "columns 4 and 5"),
        pytest.param(CLEAN + "1" * (MAX_LINE + 1), "line 42: longer than the limit", id="long line"),
    ],
)
def test_what_is_no_table_is_explained(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_limit_on_rows_holds(read):
    with pytest.raises(InputError, match="limit of 39"):
        read(CLEAN, max_rows=39)
