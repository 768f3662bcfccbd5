"""The archiver's list, the alarm tree, the list of PVs and the manual's page."""

import json
import re
from pathlib import Path
from urllib.parse import parse_qs, urlsplit
from xml.etree import ElementTree

import pytest

from nlbpm.ca.channels import find_channel
from nlbpm.ca.store import Store
from nlbpm.cli.main import main
from nlbpm.config.ring import load_ring
from nlbpm.ioc.served import served_pvs
from support.live import write_ring

PAGE = Path(__file__).parents[2] / "docs/reference/pvs.md"
NAMES = ["{BPM:1}", "<a>;+", "010"]


@pytest.fixture
def ring(tmp_path):
    return write_ring(tmp_path, NAMES, {"rate": 4}, gains="gains.yaml")


@pytest.fixture
def export(capsys):
    def run(*words):
        assert main(["export", *map(str, words)]) == 0
        return capsys.readouterr().out

    return run


def test_the_list_of_pvs_has_what_the_ring_serves_once_each(export, ring):
    names = export("pvs", ring).splitlines()
    assert len(set(names)) == len(names)
    assert {"T:{BPM:1}:X", "T:010:STATUS", "T:ORBIT:XY", "T:MODE", "T:HEARTBEAT"} < set(names)
    assert not [name for name in names if "TBT" in name or "OPTICS" in name]


def test_the_archiver_samples_measurements_and_keeps_every_change_of_a_setting(export, ring):
    requests = json.loads(export("archiver", ring, "--period", "2.5"))
    assert all(list(each) == ["pv", "samplingmethod", "samplingperiod"] for each in requests)
    sampling = {each["pv"]: (each["samplingmethod"], each["samplingperiod"]) for each in requests}
    assert sampling["T:<a>;+:X"] == sampling["T:ORBIT:RMS_X"] == ("SCAN", "2.5")
    for name in ("010:STATUS", "010:GAINS", "MODE", "ORBIT:REF:X"):
        assert sampling[f"T:{name}"] == ("MONITOR", "0.25")
    assert "T:ORBIT:X" not in sampling
    assert set(sampling) < set(export("pvs", ring).splitlines())


def test_the_archiver_can_be_told_to_use_channel_access(export, ring):
    plain, marked = (json.loads(export("archiver", ring, *flags)) for flags in ([], ["--ca-prefix"]))
    assert marked == [each | {"pv": f"ca://{each['pv']}"} for each in plain]


def test_the_alarm_tree_guides_to_each_bpms_page_and_keeps_names_as_text(export, ring, tmp_path):
    screens = tmp_path / "R&D screens"
    export("screens", ring, "-o", screens)
    root = ElementTree.fromstring(export("alarms", ring, "--config", 'A & "B"', "--screens", screens))
    assert (root.tag, root.get("name")) == ("config", 'A & "B"')
    whole, each = (root.findall(f"component/component[@name='{name}']/pv") for name in ("IOC", "BPMs"))
    assert {"T:ORBIT:USABLE", "T:GAINS_FAULT"} < {pv.get("name") for pv in whole}
    assert all(pv.findtext("guidance/details") and pv.findtext("description") for pv in (*whole, *each))
    served = set(export("pvs", ring).splitlines())
    for name, pv in zip(NAMES, each, strict=True):
        assert pv.get("name") == f"T:{name}:STATUS" and name in pv.findtext("description")
        assert len(served.intersection(re.findall("'(.*?)'", pv.findtext("filter")))) == 2
        link = urlsplit(pv.findtext("display/details"))
        assert link._replace(query="").geturl() == (screens / "bpm.bob").as_uri()
        assert parse_qs(link.query) == {"BPM": [name]}
    assert (screens / "bpm.bob").exists()
    assert "<display>" not in export("alarms", ring)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("pvs ring.yaml -o ring.yaml", "ring's own files"),
        ("pvs ring.yaml -o gains.yaml", "ring's own files"),
        ("schema -o ring.yaml", "looks like a ring file"),
        ("screens ring.yaml -o ring.yaml", "need a folder"),
        ("screens ring.yaml --for phoebus --open", "in PyDM"),
        ("archiver ring.yaml --period 0 -o old", "0.1 s or more"),
        ("archiver ring.yaml --period nan -o old", "0.1 s or more"),
        ("alarms ring.yaml --config= -o old", "--config cannot be"),
        ("alarms other.yaml -o old", "other.yaml"),
        ("pvs ring.yaml -o nowhere/pvs.txt", "nowhere/pvs.txt"),
    ],
)
def test_a_mistake_is_named_and_costs_no_file(ring, words, complaint, monkeypatch, capsys):
    monkeypatch.chdir(ring.parent)
    Path("old").write_text("an earlier export")
    before = {path: path.read_bytes() for path in ring.parent.iterdir()}
    assert main(["export", *words.split()]) == 2
    assert complaint in capsys.readouterr().err
    assert {path: path.read_bytes() for path in ring.parent.iterdir()} == before


def test_the_manuals_page_is_up_to_date(export):
    assert PAGE.read_text("utf-8") == export("pv-page"), "run: nlbpm export pv-page -o docs/reference/pvs.md"


def test_pvs_answer_the_fields_that_the_manual_lists(ring):
    examples = {
        "all": "010:X",
        "writable": "AVERAGE",
        "waveform": "ORBIT:X",
        "bi": "MODE",
        "mbbi": "010:STATUS",
    }
    store = Store([pv.spec for pv in served_pvs(load_ring(ring))])
    lines = re.findall(r"^\| (\w+)[^|]*\| (`.*) \|$", PAGE.read_text("utf-8").partition("## Fields")[2], re.M)
    assert {kind for kind, _ in lines} == set(examples)
    for kind, fields in lines:
        for field in re.findall("`(.*?)`", fields):
            assert find_channel(store, f"T:{examples[kind]}.{field}"), field
