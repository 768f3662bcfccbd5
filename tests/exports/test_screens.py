"""What is in the screens' files, for rings of every kind and size."""

import html
import itertools
import re
from xml.etree import ElementTree

import pytest

from nlbpm.cli.main import main
from nlbpm.config.ring import load_ring
from nlbpm.errors import InputError
from nlbpm.exports import viewer
from nlbpm.ioc.served import served_pvs
from support.live import TURNS, write_ring

OPTICS = {"tune_x": 0.2, "tune_y": 0.3}
MODEL = {"phase_x": 0.1, "phase_y": 0.1}
LOCKIN = {"x": {key: [f"$(NAME):{key}{button}" for button in "1234"] for key in "iq"}}
RINGS = {
    "signals": (list("abcd"), {}, {}),
    "one BPM": (["a"], {}, {}),
    "turns alone": (list("abcd"), {"signals": None, "turns": TURNS}, {}),
    "optics": (list("abcd"), {"turns": TURNS}, {"optics": OPTICS}),
    "model": ([{"name": name, **MODEL} for name in "abcd"], {"turns": TURNS}, {"optics": OPTICS}),
    "lock-in in x": (list("abcd"), {"lockin": LOCKIN}, {"optics": OPTICS}),
    "long names": ([f"SI-{index:03}M2:DI-BPM-1" for index in range(120)], {}, {"prefix": ""}),
    "a thousand": ([f"B{index}" for index in range(1000)], {}, {}),
}


def export(folder, names, inputs=None, keys=None):
    ring = write_ring(folder, names, inputs, **(keys or {}))
    assert main(["export", "screens", str(ring), "-o", str(folder / "out")]) == 0
    return load_ring(ring), folder / "out"


def pvs_in(path):
    text = html.unescape(path.read_text("utf-8").replace("<", '"')).replace("${BPM}", "$(BPM)")
    return set(re.findall(r'ca://([^"]+)', text))


def pages_of_bpms(overview):
    links = ElementTree.parse(overview).iterfind(".//action[macros]")
    return {link.findtext("macros/BPM"): overview.with_name(link.findtext("file")) for link in links}


@pytest.fixture(scope="module", params=RINGS)
def exported(request, tmp_path_factory):
    return export(tmp_path_factory.mktemp("ring"), *RINGS[request.param])


def test_both_toolkits_show_the_same_pvs_and_the_ring_serves_them_all(exported):
    ring, folder = exported
    served = {pv.spec.name for pv in served_pvs(ring)}
    assert {path.stem for path in folder.glob("*.ui")} == {path.stem for path in folder.glob("*.bob")}
    for page in folder.glob("*.bob"):
        names = pvs_in(page)
        assert names == pvs_in(page.with_suffix(".ui"))
        assert names and {name.replace("$(BPM)", ring.names[-1]) for name in names} <= served


def test_every_bpm_has_a_tile_and_a_line_in_a_list(exported):
    ring, folder = exported
    statuses = {f"{ring.prefix}{name}:STATUS" for name in ring.names}
    assert list(pages_of_bpms(folder / "overview.bob")) == ring.names
    assert statuses < pvs_in(folder / "overview.bob")
    assert statuses < set().union(*map(pvs_in, folder.glob("list-*.bob")))


def test_phoebus_pages_fit_a_monitor_and_no_control_or_reading_covers_another(exported):
    for page in exported[1].glob("*.bob"):
        root = ElementTree.parse(page).getroot()
        width, height = int(root.findtext("width")), int(root.findtext("height"))
        assert width <= 1900 and height <= 900
        boxes = []
        for widget in root.iterfind("widget"):
            x, y, across, down = (int(widget.findtext(key)) for key in ("x", "y", "width", "height"))
            assert min(across, down) >= 10 and 0 <= x <= width - across and 0 <= y <= height - down
            if widget.get("type") in ("action_button", "textupdate", "textentry", "xyplot"):
                boxes.append((x, y, x + across, y + down))
        for a, b in itertools.combinations(boxes, 2):
            assert a[2] <= b[0] or b[2] <= a[0] or a[3] <= b[1] or b[3] <= a[1]


def test_every_button_that_writes_asks_first(tmp_path):
    _, folder = export(tmp_path, "abcd")
    for page, count in (("overview", 4), ("bpm", 8), ("offsets", 1)):
        bob, ui = (ElementTree.parse(folder / f"{page}.{suffix}") for suffix in ("bob", "ui"))
        writers = bob.findall(".//action[@type='write_pv']/../..")
        assert [each.findtext("confirm_dialog") for each in writers] == ["true"] * count
        asking = ui.findall(".//widget[@class='PyDMPushButton']/property[@name='showConfirmDialog']/bool")
        assert [each.text for each in asking] == ["true"] * count


def test_a_bpm_gets_no_widget_for_an_input_that_it_lacks(tmp_path):
    bpms = [
        "a",
        {"name": "b", "turns": None},
        {"name": "c", "lockin": None},
        {"name": "d", "offset": [0.01, 0]},
    ]
    _, folder = export(tmp_path, bpms, {"turns": TURNS, "lockin": LOCKIN}, {"optics": OPTICS})
    pages = pages_of_bpms(folder / "overview.bob")
    assert pages["a"] == pages["d"] == folder / "bpm.bob"
    shown = {
        name: [f"T:$(BPM):{suffix}" in pvs_in(page) for suffix in ("TBT:WINDOW_X:PLOT", "PHASE_X", "PHASE_Y")]
        for name, page in pages.items()
    }
    assert [shown[name] for name in "abc"] == [
        [True, True, False],
        [False, True, False],
        [True, False, False],
    ]
    assert not [name for name in pvs_in(folder / "overview.bob") if re.search("(ADVANCE|TUNE)_Y", name)]


def test_a_slash_in_a_name_is_refused_for_pydm_alone(tmp_path, capsys):
    command = ["export", "screens", str(write_ring(tmp_path, ["a/1", "b"])), "-o", str(tmp_path / "out")]
    assert main(command) == 2
    assert re.search("a/1.*--for phoebus", capsys.readouterr().err)
    assert not (tmp_path / "out").exists()
    assert main([*command, "--for", "phoebus"]) == 0
    assert {path.suffix for path in (tmp_path / "out").iterdir()} == {".bob"}


def test_the_viewer_says_what_is_missing(tmp_path, monkeypatch):
    for variable in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(variable, raising=False)
    with pytest.raises(InputError, match="no display"):
        viewer.viewer_command(tmp_path)
    monkeypatch.setenv("QT_QPA_PLATFORM", "unheard-of")
    with pytest.raises(InputError, match=r"(?s)Qt cannot start.*apt install libegl1"):
        viewer.viewer_command(tmp_path)
    monkeypatch.setattr(viewer, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"nlbpm\[gui\]"):
        viewer.viewer_command(tmp_path)
