"""The JSON Schema must agree with the reader, on rings as a plain YAML parser gives them."""

import json
from pathlib import Path

import jsonschema
import pytest
import yaml

from nlbpm.config.keys.ring import RingFile
from nlbpm.errors import InputError
from nlbpm.exports.schema import ring_schema, ring_schema_text
from nlbpm.files.yaml_file import read_yaml

ROOT = Path(__file__).parents[2]
SAMPLE = ROOT / "tests" / "samples" / "ring-format-1.yaml"
SHIPPED = ROOT / "config" / "ring.schema.json"
EXAMPLES = [path for path in sorted(SHIPPED.parent.rglob("*.yaml")) if "\nbpms:" in path.read_text("utf-8")]


@pytest.fixture(scope="module")
def validator():
    schema = ring_schema()
    kind = jsonschema.validators.validator_for(schema, default=None)
    kind.check_schema(schema)
    return kind(schema)


def test_the_shipped_schema_is_up_to_date():
    assert SHIPPED.read_text("utf-8") == ring_schema_text(), (
        "run: nlbpm export schema -o config/ring.schema.json"
    )
    assert json.loads(SHIPPED.read_bytes()) == ring_schema()


@pytest.mark.parametrize("path", [SAMPLE, *EXAMPLES], ids=lambda path: path.name)
def test_it_takes_the_example_rings(validator, path):
    validator.validate(yaml.safe_load(path.read_bytes()))


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("format: 1", "format: 2"),
        ('prefix: "RING:"', 'prefix: "RING 1."'),
        ("mode: linear", "mode: quadratic"),
        ("state_dir:", "statedir:"),
        ("  button_order: ABCD\n", ""),
        ("[-x+y, -x-y, +x-y, +x+y]", "[-x+y, -x-y, +x-y, +x-y]"),
        ("tolerance: 1e-2", "tolerance: -1e-2"),
        ("rate: 10", "rate: fast"),
        ("noise: 9", "noise: 0"),
        ("[w.VAL, x, y, z]", "[w.VAL, x, y]"),
        ("{preset: cesr-arc}", "{preset: cesr}"),
        ("{preset: cesr-arc}", "{preset: cesr-arc, map: arc.npz}"),
        ("    buttons: {angle: 45, width: 6}\n", ""),
        ("angle: 45, ", ""),
        ("radius: 12", "width: 12"),
        ("      q: [", "      phase: ["),
        ("name: NO,", "name: N O,"),
        ("offset: [0.12, -0.05]", "offset: 0.12"),
    ],
)
def test_it_rejects_what_the_reader_rejects(validator, tmp_path, right, wrong):
    text = SAMPLE.read_text("utf-8")
    assert right in text
    path = tmp_path / "ring.yaml"
    path.write_text(text.replace(right, wrong, 1))
    with pytest.raises(InputError):
        read_yaml(path).validate(RingFile)
    assert not validator.is_valid(yaml.safe_load(path.read_bytes()))
