import shutil
from contextlib import closing
from pathlib import Path

import pytest

from nlbpm.config.state import BpmState, State, StateFile, StateInUseError
from nlbpm.errors import InputError


@pytest.fixture
def file(tmp_path):
    with closing(StateFile(tmp_path, "RING:")) as file:
        yield file


def test_the_frozen_sample_of_format_1_opens_whole(file, tmp_path):
    shutil.copy(
        Path(__file__).parent.parent / "samples" / "state-format-1.json", tmp_path / "state-RING.json"
    )
    bpms = {"01W": BpmState(enabled=False), "02W": BpmState(masked="-x+y", reference=(0.25, -1.5))}
    assert file.load() == (State(format=1, mode="linear", average=20, bpms=bpms), None)


@pytest.mark.parametrize(
    "damage", [b"", b'{"format": 1, "aver', b"\0" * 50, b"[]", b'{"format": 1, "average": 0}']
)
def test_a_damaged_file_falls_back_to_the_previous_copy_and_is_kept(file, damage):
    for average in (2, 3):
        file.save(State(format=1, average=average))
    file.path.write_bytes(damage)
    state, problem = file.load()
    assert state.average == 2
    assert "previous copy is in force" in problem
    file.save(State(format=1, average=4))
    assert file.path.with_suffix(".damaged.json").read_bytes() == damage
    assert State.model_validate_json(file.previous.read_bytes()).average == 2


def test_with_both_copies_damaged_the_defaults_are_named(file):
    file.path.write_text("{")
    state, problem = file.load()
    assert state == State(format=2)
    assert "defaults" in problem


def test_a_newer_format_is_refused_and_not_taken_for_damage(file):
    file.path.write_text('{"format": 3}')
    with pytest.raises(InputError, match="newer nlbpm"):
        file.load()


def test_one_prefix_has_one_holder_and_another_prefix_its_own_file(file, tmp_path):
    file.lock()
    with pytest.raises(StateInUseError):
        StateFile(tmp_path, "RING:").lock()
    with closing(StateFile(tmp_path, "../RING:S2:")) as other:
        other.save(State(format=1))
        assert other.path.parent == tmp_path
