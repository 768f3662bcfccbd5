import shutil
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import pytest
import yaml

from nlbpm.config.gains import NewGains, read_gains, update_gains
from nlbpm.errors import InputError

SAMPLE = Path(__file__).parent.parent / "samples" / "gains-format-1.yaml"
NEW = NewGains([1.0, 0.99, 1.01, 1.02], "a test: #1", [0, 1e-5, 2e-4, 3e-4])


def test_the_frozen_sample_opens():
    assert read_gains(SAMPLE, ["01W", "010", "NO", "other"]) == {
        "01W": (1.0, 0.981, 1.032, 1.007),
        "010": (1.02, 0.97, 1.0, 1.05),
        "NO": (5.2, 4.9, 4.5, 5.3),
    }


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("A1: [1, 0, 1, 1]", "greater than 0"),
        ("A1: [1, -1, 1, 1]", "greater than 0"),
        ("A1: [1, nan, 1, 1]", "finite"),
        ("A1: [1, 1e999, 1, 1]", "finite"),
        ("A1: [1, .inf, 1, 1]", "should be a number"),
        ("A1: [1, 1, 1]", "needs 4 values"),
        ("A1: [1,0, 0,98, 1,03, 1,01]", "decimal points"),
        ("A2: [1, 1, 1, 1]", "the ring has no such BPM"),
    ],
)
def test_a_wrong_entry_is_named_with_its_line(tmp_path, entry, message):
    (path := tmp_path / "gains.yaml").write_text(f"format: 1\ngains:\n  {entry}\n")
    with pytest.raises(InputError, match=f"line 3: gains.A.*{message}"):
        read_gains(path, ["A1"])


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    (path := tmp_path / "gains.yaml").write_text("format: 2\nmatrices: {}\n")
    with pytest.raises(InputError, match="upgrade"):
        read_gains(path, None)


def test_an_update_keeps_other_entries_and_comments_and_says_when_and_how(tmp_path):
    path = Path(shutil.copy(SAMPLE, tmp_path))
    update_gains(path, {"010": NEW, "1E3": NEW}, datetime(2027, 5, 6, 7, 8, 9, tzinfo=UTC))
    text = path.read_text()
    assert all(line in text.splitlines() for line in SAMPLE.read_text().splitlines() if "010" not in line)
    assert "# button C was replaced" in text
    other_reader = yaml.safe_load(text)
    assert other_reader["gains"]["010"] == other_reader["gains"]["1E3"] == NEW.gains
    assert other_reader["made"]["1E3"] == {
        "when": "2027-05-06T07:08:09Z",
        "how": NEW.how,
        "errors": NEW.errors,
    }


@pytest.mark.parametrize(
    "text",
    [
        "gains: {OLD: [1, 2, 1, 1], NO: [1, 1, 1, 1]}",
        "gains:\r\n\tOLD: [1, 2, 1, 1]\r\n",
        "gains:\n    NO:\n    - 1\n    - 1\n    - 1\n    - 1\n    OLD: [1, 2, 1, 1]\nformat: 1\n...\n",
        "gains:\n  NO: &same [1, 2, 1, 1]\n  OLD: *same\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_in_any_style_can_be_updated(tmp_path, text, encoding):
    (path := tmp_path / "gains.yaml").write_bytes(text.encode(encoding))
    update_gains(path, {"NO": NEW})
    assert read_gains(path, None) == {"OLD": (1, 2, 1, 1), "NO": tuple(NEW.gains)}


def test_a_wrong_file_is_left_as_it_was(tmp_path):
    (path := tmp_path / "ring.yaml").write_text("format: 1\nprefix: RING\n")
    with pytest.raises(InputError, match="unknown key"):
        update_gains(path, {"A": NEW})
    assert path.read_text() == "format: 1\nprefix: RING\n"
    assert list(tmp_path.iterdir()) == [path]


def test_updates_at_the_same_time_lose_nothing(tmp_path):
    names = [f"B{number}" for number in range(12)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: update_gains(tmp_path / "gains.yaml", {name: NEW}), names))
    assert set(read_gains(tmp_path / "gains.yaml", None)) == set(names)
