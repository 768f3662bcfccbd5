"""The screens against a running IOC: in PyDM itself, and for Phoebus by connecting every PV that it would."""

import os
import re
import signal
from xml.etree import ElementTree

import numpy as np
import pytest

from exports.console import Console
from exports.live_ring import MODEL_PHASES, NAMES, PHASES, PREFIX, Q, X, Y, bpm_inputs, live_ring
from nlbpm.errors import InputError
from nlbpm.exports.phoebus_screens import write_phoebus_screens
from nlbpm.exports.pydm_screens import write_pydm_screens
from nlbpm.exports.screens.widgets import Colour
from nlbpm.exports.viewer import viewer_command
from support.libca import MINOR
from support.processes import NLBPM, wait_for

WHITE = "#ffffff"


def pv(suffix, bpm=None):
    return f"ca://{PREFIX}{suffix}" if bpm is None else f"ca://{PREFIX}{NAMES[bpm]}:{suffix}"


def draws(view, channel, values, tolerance=2e-3):
    drawn = view["curves"][channel][1]
    return len(drawn) == len(values) and np.allclose(drawn, values, rtol=0, atol=tolerance, equal_nan=True)


def assert_nothing_is_cut(console):
    assert (console.do("clipped"), console.do("hidden_pixels")) == ([], [0, 0])


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    with live_ring(tmp_path_factory.mktemp("live")) as live:
        yield live


@pytest.fixture(scope="module")
def qt(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QT_QPA_PLATFORM", "offscreen")
        try:
            viewer_command(tmp_path_factory.getbasetemp())
        except InputError as error:
            if os.environ.get("CI"):
                raise
            pytest.skip(str(error))


@pytest.fixture(scope="module")
def pydm(qt, live):
    with Console(write_pydm_screens(live.ring, live.rig.folder / "screens"), [live.ioc.port]) as console:
        yield console


@pytest.fixture
def console(pydm):
    """At the overview, with all BPMs usable."""
    pydm.do("home")
    pydm.wait_to_see(lambda view: list(view["tiles"].values()) == [Colour.OK] * 4)
    yield pydm
    assert not re.search("Traceback|ERROR|Warning|cannot design|parse|[rR]epeater", pydm.log), pydm.log


def test_every_pv_in_the_phoebus_screens_connects_and_each_control_can_write(live, tmp_path):
    waiting, seen = [(write_phoebus_screens(live.ring, tmp_path).name, "")], set()
    read, written = set(), set()
    while waiting:
        if (page := waiting.pop()) in seen:
            continue
        seen.add(page)
        root = ElementTree.parse(tmp_path / page[0]).getroot()
        controls = root.findall(".//action[@type='write_pv']/pv_name")
        controls += root.findall("widget[@type='textentry']/pv_name")
        for element in root.iter():
            if element.tag in ("pv_name", "x_pv", "y_pv") and element.text:
                name = element.text.replace("$(BPM)", page[1]).removeprefix(pv(""))
                (written if element in controls else read).add(name)
        for link in root.iterfind(".//action[@type='open_display']"):
            waiting.append((link.findtext("file"), link.findtext("macros/BPM", "")))
    assert {file for file, _ in seen} == {path.name for path in tmp_path.iterdir()}
    assert {f"{name}:TBT:WINDOW_X:PLOT" for name in NAMES} < read
    live.ca.connect(*read, *written)
    switches = {
        f"{name}:{switch}"
        for name in NAMES
        for switch in ("ENABLE", "MASK", "ACCEPT", "OFFSET_X", "OFFSET_Y")
    }
    assert written == switches | {"MODE", "AVERAGE", "RELOAD", "ORBIT:REF:CAPTURE", "TBT:TURN", "ACCEPT"}
    assert all(map(live.ca.may_write, written))


def test_the_overview_draws_the_orbit_and_the_advances_against_the_model(console):
    advance, model = (np.diff(phases, prepend=np.nan) for phases in (PHASES, MODEL_PHASES))
    expected = {
        "ORBIT:X": X,
        "ORBIT:Y": Y,
        "OPTICS:ADVANCE_X": advance,
        "OPTICS:MODEL_ADVANCE_X": model,
        "OPTICS:ADVANCE_DIFF_Y": advance - model,
    }
    view = console.wait_to_see(
        lambda view: all(draws(view, pv(f"{name}:PLOT"), values) for name, values in expected.items())
    )
    assert view["curves"][pv("ORBIT:X:PLOT")][0] == [0, 10, 20, 30]
    console.wait_to_see(lambda view: view["readings"][pv("ORBIT:USABLE")] == ["4", Colour.FIELD])


@pytest.mark.parametrize("button", [None, "Health", "List 1–4"])
def test_a_page_fits_its_window_under_pydms_bars_and_no_text_is_cut(console, button):
    if button:
        console.do("click", button)
    console.wait_to_see(lambda view: "disconnected" not in str(view).lower())
    assert_nothing_is_cut(console)


def test_the_mode_switch_writes_only_when_its_question_is_answered_with_yes(console, live):
    assert "whole ring to linear" in console.do("click", "Linear", "No")[0]
    # This put follows the other on one circuit, so the other would have arrived by now.
    console.do("enter", "2")
    live.ca.wait_for_text("AVERAGE", "2")
    assert live.ca.text("MODE") == "nonlinear"
    console.do("enter", "1")
    for mode in ("linear", "nonlinear"):
        console.do("click", mode.capitalize(), "Yes")
        live.ca.wait_for_text("MODE", mode)
        console.wait_to_see(lambda view, mode=mode: view["readings"][pv("ORBIT:MODE")][0] == mode)


def test_a_captured_reference_brings_the_difference(console, live):
    console.wait_to_see(lambda view: "No reference, or no usable BPM" in view["labels"])
    assert console.do("click", "Capture reference", "Yes")
    console.wait_to_see(lambda view: draws(view, pv("ORBIT:DIFF:X:PLOT"), [0] * 4))
    # The electronics now give the second BPM the signals of the third.
    own, other = bpm_inputs(1)[0], bpm_inputs(2)[0]
    live.base.set_frames(dict(zip(own, other.values(), strict=True)))
    view = console.wait_to_see(lambda view: draws(view, pv("ORBIT:DIFF:X:PLOT"), [0, X[2] - X[1], 0, 0]))
    live.base.set_frames(own)
    assert "No reference, or no usable BPM" not in view["labels"]


def test_a_tile_opens_the_page_of_its_bpm(console, live):
    console.do("click", NAMES[0])
    linear = [live.ca.get(f"{NAMES[0]}:LINEAR_{plane}").value for plane in "XY"]
    assert abs(linear[0] - X[0]) > 0.1
    view = console.wait_to_see(
        lambda view: (
            draws(view, pv("NONLINEAR_Y:PLOT", 0), [Y[0]] * 2)
            and draws(view, pv("LINEAR_Y:PLOT", 0), [linear[1]] * 2)
            and draws(
                view, pv("TBT:WINDOW_X:PLOT", 0), X[0] + 0.5 * np.cos(2 * np.pi * 0.23 * np.arange(64)), 0.01
            )
            and np.nanmax(view["curves"][pv("BUTTONS_Y:PLOT", 0)][1], initial=0) > 10
            and 8 < np.nanmax(view["curves"][pv("TRUSTED_Y:PLOT", 0)][1], initial=0) < 12
            and np.allclose(np.hypot(*view["curves"][pv("OUTLINE:Y", 0)]).min(initial=99), 12, atol=0.01)
            and view["readings"][pv("GAIN3", 0)][0] == "1.0300"
            and all(
                colour == Colour.FIELD
                for name, (_, colour) in view["readings"].items()
                if not re.search("ADV|BETA_PHASE", name)
            )
        )
    )
    assert view["curves"][pv("LINEAR_Y:PLOT", 0)][0][0] == pytest.approx(linear[0])
    assert f"BPM {NAMES[0]}" in view["labels"]
    assert float(view["readings"][pv("Q", 0)][0].split()[0]) == pytest.approx(Q, rel=1e-3)
    assert 0 < float(view["readings"][pv("X_ERR", 0)][0].split()[0]) < 5e-5
    assert_nothing_is_cut(console)

    assert console.do("click", "Mask", "Yes", 1)[0].endswith(NAMES[0])  # the upper right one
    live.ca.wait_for_text(f"{NAMES[0]}:MASK", "+x+y")
    console.do("click", "Use all four", "Yes")
    live.ca.wait_for_text(f"{NAMES[0]}:MASK", "none")


def test_an_offset_that_is_typed_moves_the_beam_and_its_chamber_together(console, live):
    console.do("click", NAMES[2])
    console.wait_to_see(lambda view: draws(view, pv("NONLINEAR_Y:PLOT", 2), [Y[2]] * 2))
    console.do("enter", "0.25", 1)
    console.wait_to_see(
        lambda view: (
            draws(view, pv("NONLINEAR_Y:PLOT", 2), [Y[2] - 0.25] * 2)
            and max(view["curves"][pv("OUTLINE:Y", 2)][1]) == pytest.approx(11.75, abs=0.01)
        )
    )
    console.do("home")
    console.do("click", "Offsets")
    console.wait_to_see(lambda view: draws(view, pv("ORBIT:OFFSET:Y"), [0, 0, 0.25, 0]))
    assert_nothing_is_cut(console)
    live.ca.put(f"{NAMES[2]}:OFFSET_Y", 0)


def test_the_trajectory_and_the_optics_pages_draw_the_shot_until_it_expires(console, live):
    console.do("click", "Trajectory")
    console.wait_to_see(lambda view: view["readings"][pv("TBT:AGE")][1] == Colour.FIELD)
    console.do("enter", "7")
    on_that_turn = X + 0.5 * np.cos(2 * np.pi * 0.23 * 7 + PHASES)
    console.wait_to_see(lambda view: draws(view, pv("TBT:ORBIT:X:PLOT"), on_that_turn))
    assert_nothing_is_cut(console)
    live.ca.put("TBT:TURN", 0)
    console.do("home")
    console.do("click", "Optics")
    view = console.wait_to_see(
        lambda view: (
            draws(view, pv("OPTICS:BETA_BEAT_Y:PLOT"), [0] * 4, 0.5)
            and len(view["curves"][pv("OPTICS:SPECTRUM_X")][1])
            and len(view["curves"][pv("OPTICS:PEAK_X:PLOT")][0])
        )
    )
    tunes, heights = view["curves"][pv("OPTICS:SPECTRUM_X")]
    marked = view["curves"][pv("OPTICS:PEAK_X:PLOT")][0][0]
    assert (tunes[np.nanargmax(heights)], marked) == pytest.approx((0.23, 0.23), abs=0.005)
    assert_nothing_is_cut(console)

    waveforms = [name for name in live.base.names if ":TBT:" in name]
    live.base.command(inputs={name: {"mute": True} for name in waveforms})
    view = console.wait_to_see(lambda view: view["labels"].count("No fresh shot") == 8)
    live.base.command(inputs={name: {"mute": False} for name in waveforms})
    assert not view["curves"] and "No oscillation" not in str(view["labels"])


def test_a_held_value_is_never_shown_as_a_measurement(console, live):
    console.do("click", NAMES[1])
    console.wait_to_see(lambda view: view["readings"][pv("X", 1)][1] == Colour.FIELD)
    console.wait_to_see(lambda view: view["readings"][pv("ENABLE", 1)][0] == "enabled")
    console.do("click", "Disable", "Yes")
    console.wait_to_see(
        lambda view: (
            not view["curves"]
            and {"No usable position", "No usable record"} < set(view["labels"])
            and view["readings"][pv("X", 1)][1] == Colour.INVALID
        )
    )
    held = live.ca.get("ORBIT:X")
    assert held.values[1] == pytest.approx(X[1], abs=2e-3)

    console.do("back")
    gap = [1, np.nan, 1, 1]
    console.wait_to_see(
        lambda view: (
            draws(view, pv("ORBIT:X:PLOT"), X * gap)
            and draws(view, pv("ORBIT:UNUSABLE:PLOT"), [np.nan, 0, np.nan, np.nan])
            and draws(view, pv("OPTICS:MODEL_ADVANCE_X:PLOT"), [np.nan, np.nan, 1.7, 0.8])
            and view["tiles"][pv("STATUS", 1)] == Colour.MINOR
        )
    )
    live.base.set_frames(bpm_inputs(3, current=0)[0])
    console.wait_to_see(lambda view: view["tiles"][pv("STATUS", 3)] == Colour.MAJOR)
    live.ca.wait_until("ORBIT:X:PLOT", lambda reply: reply.severity == MINOR and np.isnan(reply.values[3]))
    live.base.set_frames(bpm_inputs(3)[0])
    live.ca.put(f"{NAMES[1]}:ENABLE", 1)


def test_the_health_page_and_the_list_show_words(console):
    console.do("click", "Health")
    console.wait_to_see(lambda view: view["readings"][pv("GAINS_MESSAGE")][0].endswith("gains.yaml"))
    console.do("back")
    console.do("click", "List 1–4")
    console.wait_to_see(lambda view: all(view["readings"][pv("STATUS", bpm)][0] == "OK" for bpm in range(4)))


def test_export_opens_the_overview_with_no_activated_environment_and_ends_on_ctrl_c(qt, live, rig):
    before = live.ca.get("CA_CONN_CNT").value
    environment = {
        "PATH": os.defpath,
        "QT_QPA_PLATFORM": "offscreen",
        "EPICS_CA_ADDR_LIST": f"127.0.0.1:{live.ioc.port}",
    }
    command = [*NLBPM, "export", "screens", live.ring.path, "-o", rig.folder, "--open"]
    viewer = rig.process(command, "viewer", environment)
    wait_for(lambda: live.ca.get("CA_CONN_CNT").value > before + 30, lambda: f"its channels:\n{viewer.log}")
    viewer.signal(signal.SIGINT)
    assert viewer.popen.wait(30) == -signal.SIGINT


def test_nothing_looks_live_once_the_ioc_is_gone_or_has_no_inputs(console, live):
    """The last test, since it takes the IOC with it."""
    console.wait_to_see(lambda view: len(view["curves"]) > 10)
    live.ioc.kill()
    console.wait_to_see(
        lambda view: (
            not view["curves"]
            and view["labels"].count("Disconnected") == 10
            and set(view["tiles"].values()) == {WHITE}
            and all(reading == ["disconnected", WHITE] for reading in view["readings"].values())
        )
    )
    live.rig.ioc(live.ring.path, [], port=live.ioc.port)
    console.do("click", NAMES[0])
    console.wait_to_see(
        lambda view: (
            not view["curves"]
            and view["labels"].count("No fresh shot") == 6
            and view["readings"][pv("STATUS", 0)] == ["DISCONNECTED", Colour.MAJOR]
            and view["readings"][pv("X", 0)][1] == Colour.INVALID
        )
    )
    console.do("redraw")
