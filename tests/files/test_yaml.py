from typing import Annotated, Literal

import pytest

from nlbpm.errors import InputError
from nlbpm.files.model import FileModel, choice
from nlbpm.files.yaml_file import MAX_CHARACTERS, read_yaml


class Part(FileModel):
    names: list[str]
    size: float


class Whole(FileModel):
    mode: Annotated[Literal["linear", "nonlinear"], choice("linear", "nonlinear")]
    part: Part


CLEAN = "mode: linear\npart:\n  names: [010, 1E3, 12:30, NO, 9, 1.10, NULL]\n  size: 1e-3\n"
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "code page": f"# 20 °C, in µm\n{CLEAN}".encode("cp1252"),
    "tabs": CLEAN.replace("  ", "\t").encode(),
    "no-break spaces": CLEAN.replace(" ", "\xa0").encode(),
    "letter case": CLEAN.replace("linear", "Linear").encode(),
    "document marks": f"---\n{CLEAN}\n\n...\n".encode(),
    "merge": CLEAN.replace("size: 1e-3", "<<: {size: 0.001, names: []}").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content):
        (path := tmp_path / "file.yaml").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return read_yaml(path).validate(Whole)

    return read


@pytest.mark.parametrize("form", SAVED)
def test_names_stay_as_typed_however_the_file_was_saved(read, form):
    part = {"names": ["010", "1E3", "12:30", "NO", "9", "1.10", "NULL"], "size": 0.001}
    assert read(SAVED[form]).model_dump() == {"mode": "linear", "part": part}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("size", "sise", "line 4: part.sise: unknown key; did you mean 'size'?"),
        ("  size: 1e-3\n", "", "line 2: part: the key 'size' is missing"),
        ("1e-3", "1\n  size: 2", "line 5: the key 'size' is repeated from line 4"),
        ("1e-3", "0,5", "line 4: part.size: should be a number, not '0,5'; write a decimal point"),
        ("1e-3", "12 mm", "leave out the unit"),
        ("linear", "liner", "line 1: mode: unknown value 'liner'; did you mean 'linear'?"),
        ("linear", "“linear”", "curly quotes"),
        ("NULL]", "NULL", "line 3: did not find expected ',' or ']'; close the bracket"),
        ("1e-3", "!!python/tuple [1]", "line 4: the tag"),
        ("1e-3", "*other", "line 4: *other needs"),
        ("1e-3", "1\n---\nmode: linear", "a second document"),
        (CLEAN, "# nothing", "the file is empty"),
    ],
)
def test_a_mistake_gets_its_line_its_key_and_a_mend(read, old, new, message):
    with pytest.raises(InputError) as error:
        read(CLEAN.replace(old, new))
    assert message in str(error.value)


def test_the_limits_on_size_nesting_and_aliases_hold(read):
    aliases = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 10}]\n" for n in range(12))
    for text, limit in (
        ("#" * (MAX_CHARACTERS + 1), "8 MB"),
        ("[" * 10_000, "32 levels"),
        (aliases, "1,000,000"),
    ):
        with pytest.raises(InputError, match=f"limit of {limit}"):
            read(text)
