import csv

import pytest

from nlbpm.files.atomic import atomic_write
from nlbpm.files.spreadsheet import cell_text, text_cell


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "file").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"half")
        file.flush()
        assert path.read_bytes() == b"old"
        raise KeyboardInterrupt
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]


def test_a_write_follows_a_link_and_keeps_the_permissions(tmp_path):
    (path := tmp_path / "file").write_bytes(b"old")
    path.chmod(0o640)
    (link := tmp_path / "link").symlink_to(path)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"new", 0o640)


@pytest.mark.parametrize("name", ["010", "1E3", "12:30", "9", "MAR1", "TRUE", "-X", "=1+1", "@a", 'a,"b"'])
def test_a_name_that_a_spreadsheet_would_change_is_written_as_text_and_reads_back(name):
    ((cell,),) = csv.reader([text_cell(name)])
    assert cell == '="' + name.replace('"', '""') + '"'
    assert cell_text(cell) == name


def test_an_ordinary_name_is_written_plainly():
    assert text_cell("BPM_12W") == "BPM_12W"
