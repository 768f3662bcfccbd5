"""Signals as other labs' programs write them. The truth is the round pipe's closed form."""

import csv
import gzip
import io
import sys

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from nlbpm.errors import InputError
from nlbpm.tools.bpms import load_bpms
from nlbpm.tools.signals.by_bpm import read_signals
from support.commands import nlbpm
from support.round_pipe import disc, round_pipe_signals

X, Y = disc(np.random.default_rng(0), 12, 8)
PAPER = 1e6 * round_pipe_signals(X, Y)
ABCD = PAPER[:, [3, 2, 0, 1]]
FIRST, SECOND = ABCD[:6], ABCD[6:]
PIPE = ("sirius-ring", "--order", "ABCD")
RING = """\
format: 1
prefix: "R:"
geometries: {g: {preset: sirius-ring}}
inputs: {button_order: ABCD, signals: ["$(NAME):TO", "$(NAME):TI", "$(NAME):BI", "$(NAME):BO"]}
bpms: [{name: 12W, geometry: g}, {name: 13W, geometry: g}]
"""


@pytest.fixture(autouse=True)
def _work_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ring.yaml").write_text(RING)


def rows(values, form="{} {} {} {}"):
    return "".join(form.format(*row) + "\n" for row in values.tolist())


def saved(save):
    save(stream := io.BytesIO())
    return stream.getvalue()


def npy(array):
    return saved(lambda stream: np.save(stream, array))


def npz(**arrays):
    return saved(lambda stream: np.savez(stream, **arrays))


def mat(variables, **options):
    return saved(lambda stream: savemat(stream, variables, **options))


def hdf5(datasets, user_block=b"", **attributes):
    stream = io.BytesIO()
    with h5py.File(stream, "w", userblock_size=512 if user_block else 0) as file:
        for name, values in datasets.items():
            file.create_dataset(name, data=values).attrs.update(attributes)
    return user_block + stream.getvalue()[len(user_block) :]


def sdds(pages, parameter="", units="", mode="ascii"):
    """`pages` has each page's parameter, if there is one, and its rows."""
    head = "SDDS1\n" + "!# little-endian\n" * (mode == "binary")
    head += f"&parameter name={parameter}, type=string, &end\n" * bool(parameter)
    head += "".join(f"&column name={name}, {units}type=double, &end\n" for name in "ABCD")
    content = f"{head}&data mode={mode}, &end\n".encode()
    for number, (name, values) in enumerate(pages, 1):
        if mode == "binary":
            content += np.array([len(values), len(name)], "<i4").tobytes() + name.encode()
            content += values.astype("<f8").tobytes()
        else:
            content += f"! page number {number}\n{name}{chr(10) * bool(name)}{len(values):20}\n".encode()
            content += rows(values).encode()
    return content


def caget(values, names=("B:WFA", "B:WFB", "B:WFC", "B:WFD"), form="{name} {count} {values}"):
    lines = zip(names, values.T.tolist(), strict=True)
    return "".join(
        form.format(name=name, count=len(line), values=" ".join(map(str, line))) + "\n"
        for name, line in lines
    )


def raw_block(name, values):
    """In the layout of CESR's raw files."""
    return (
        f"\nLocation : {name}\nFirmware : 12 12 12 12\nZeros : 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0\n"
        "Celsius  : 51.0  53.5  52.0  50.5\n# set  phase in hex  A B C D\n--turns follow--\n"
        + rows(values, "0 000b06b {} {} {} {}")
    )


def write(content, name="signals.dat"):
    with open(name, "wb") as file:  # noqa: PTH123
        file.write(content.encode() if isinstance(content, str) else content)
    return name


def fit(content, geometry, *options):
    return nlbpm("fit", geometry, write(content), *options)


def assert_positions(ran, truth=slice(None), names=None):
    assert (ran.code, ran.err) == (0, "")
    table = list(csv.DictReader(ran.out.splitlines()))
    found = [[float(row["x"]), float(row["y"])] for row in table]
    np.testing.assert_allclose(found, np.c_[X, Y][truth], atol=1e-3)
    assert [row.get("bpm", "").strip('="') for row in table] == (names or [""] * len(table))


DB = 20 * np.log10(ABCD / 1e7)
COLUMNS = dict(zip("ABCD", ABCD.T, strict=True))
ONE_BPM = {
    "a closing sentence": rows(ABCD) + "12 turns were saved in 3 seconds.\n",
    "a closing word": rows(ABCD) + "END\n",
    "a comment among the rows": rows(FIRST) + "# The beam was kicked here\n" + rows(SECOND),
    "two shots": f"Time: 12:00\n{rows(FIRST)}Time: 12:05\n{rows(SECOND)}",
    "two files joined": f"# file 1\n{rows(FIRST)}# file 2\n{rows(SECOND)}",
    "a column of one place": "location A B C D\n" + rows(ABCD, "hall {} {} {} {}"),
    "one block twice": f"BPM: 7\n{rows(FIRST)}BPM: 7\n{rows(SECOND)}",
    "COMSOL's comments": "% Nodes: 12\n% Dimension: 2\n% A B C D\n" + rows(ABCD),
    "dB in the headings": "A (dBm),B (dBm),C (dBm),D (dBm)\n" + rows(DB, "{},{},{},{}"),
    "dB in a comment": "# Signals in dBuV\n" + rows(DB + 120),
    "dB in a row of units": "A B C D\ndB dB dB dB\n" + rows(DB),
    "an attenuator's dB": "# attenuation: 10 dB\n" + rows(ABCD),
    "powers": "A [mW],B [mW],C [mW],D [mW]\n" + rows(ABCD**2, "{},{},{},{}"),
    "compressed": gzip.compress(rows(ABCD).encode()),
    "SDDS text": sdds([("", ABCD)]),
    "SDDS in dB": sdds([("", DB)], units="units=dBm, "),
    "SDDS binary": sdds([("B", ABCD)], "BPMName", mode="binary"),
    "npy": npy(ABCD),
    "npy by button": npy(ABCD.T.astype(np.int32)),
    "npy of records": npy(np.rec.fromarrays(ABCD.T[::-1], names="D,C,B,A")),
    "npz": npz(turn=np.arange(12), rate=10, **COLUMNS),
    "npz of one array": npz(signals=ABCD, time=np.arange(12.0)),
    "mat": mat({"note": "kick", **COLUMNS}),
    "mat of a struct": mat(
        {"data": {"Va": ABCD[:, 0], "Vb": ABCD[:, 1], "Vc": ABCD[:, 2], "Vd": ABCD[:, 3]}}
    ),
    "mat 7.3": hdf5({"raw": ABCD.T}, b"MATLAB 7.3 MAT-file", MATLAB_class=b"double"),
    "HDF5": hdf5({f"entry/data/{name}": values for name, values in COLUMNS.items()}),
    "HDF5 in dB": hdf5({"levels": DB}, units="dBm"),
    "caget": caget(ABCD),
    "caget out of order": caget(ABCD[:, ::-1], ["B:D", "B:C", "B:B", "B:A"]),
    "caget -t": caget(ABCD, form="{count} {values}"),
    "caget -a": caget(ABCD, form="{name}   2026-03-04 10:00:00.123456 {count} {values} HIGH MINOR"),
    "caget with its count reformatted": caget(ABCD, form="{name} {count:.2E} {values}"),
    "caproto-get": caget(ABCD, form="{name}     [{values}]"),
    "caget twice": caget(FIRST) + caget(SECOND),
    "caget of scalars": "".join(caget(row[None], form="{name}   {values}") for row in ABCD),
    "caget through a spreadsheet": caget(ABCD).replace(" ", ";").replace(".", ",").encode("utf-16"),
    "a line a button": caget(ABCD, "ABCD", "{name} {values}").replace(" ", ","),
}


@pytest.mark.parametrize("form", ONE_BPM)
def test_each_kind_of_file_gives_the_true_positions_and_no_other_row(form):
    assert_positions(fit(ONE_BPM[form], *PIPE))


def test_a_waveform_may_be_longer_than_a_tables_line():
    ran = fit(caget(np.tile(ABCD, (700, 1))), *PIPE)
    assert_positions(ran, np.tile(np.arange(12), 700))


BOTH = np.stack([FIRST, SECOND])
NAMES = ["12W", "13W"]
TWO_BPMS = {
    "bare names": f"Version-6\n12W\n{rows(FIRST)}13W\n{rows(SECOND)}",
    "settings": f"BPM: 12W\nGain: 1 1 1 1\n{rows(FIRST)}\nBPM: 13W\nGain: 1 1 1 1\n{rows(SECOND)}",
    "beside a device's name": f"BPM: 12W\nDevice: ADC\n{rows(FIRST)}BPM: 13W\nDevice: ADC\n{rows(SECOND)}",
    "comments": f"# BPM 12W\n{rows(FIRST)}# BPM 13W\n{rows(SECOND)}",
    "sections": f"[12W]\nA B C D\n{rows(FIRST)}[13W]\nA B C D\n{rows(SECOND)}",
    "rules": f"--- monitor 12W ---\n{rows(FIRST)}--- end of 12W ---\n--- monitor 13W ---\n{rows(SECOND)}",
    "a column": "Monitor A B C D\n" + rows(FIRST, "12W {} {} {} {}") + rows(SECOND, "13W {} {} {} {}"),
    "SDDS pages": sdds(list(zip(NAMES, BOTH, strict=True)), "BPMName"),
    "binary SDDS pages": sdds(list(zip(NAMES, BOTH, strict=True)), "Where", mode="binary"),
    "npz with a name a row": npz(bpm=np.repeat(NAMES, 6), signals=ABCD),
}
SIDE_BY_SIDE = {
    "caget by the ring's PVs": caget(FIRST[:, ::-1], ["12W:BO", "12W:BI", "12W:TI", "12W:TO"])
    + caget(SECOND, ["13W:TO", "13W:TI", "13W:BI", "13W:BO"]),
    "caget by name": "".join(
        caget(values, [f"SR:{name}:TBT:{button}" for button in "ABCD"])
        for name, values in zip(NAMES, BOTH, strict=True)
    ),
    "HDF5 groups": hdf5(dict(zip(["ring/12W/raw", "ring/13W/raw"], BOTH, strict=True))),
    "npz of three axes": npz(names=NAMES, signals=BOTH),
    "mat of a matrix a button": mat(
        {"names": np.array(NAMES, object), **dict(zip("ABCD", BOTH.T, strict=True))}
    ),
}


@pytest.mark.parametrize("form", [*TWO_BPMS, *SIDE_BY_SIDE])
def test_the_bpms_of_one_file_are_never_pooled(form, tmp_path):
    content = (TWO_BPMS | SIDE_BY_SIDE)[form]
    names = np.repeat(NAMES, 6).tolist()
    assert_positions(fit(content, "ring.yaml"), names=names)
    assert_positions(fit(content, "ring.yaml", "--bpm", "13W"), slice(6, None))
    if form in TWO_BPMS:
        assert_positions(fit(content, *PIPE), names=names)
    found = read_signals(tmp_path / "signals.dat", load_bpms("ring.yaml", None), pytest.fail)
    np.testing.assert_allclose([found["12W"], found["13W"]], PAPER.reshape(2, 6, 4))


def test_settings_between_blocks_are_no_rows_though_they_have_four_numbers():
    content = "Monitors : 2\nTurns : 6\n" + raw_block("12W", FIRST) + raw_block("13W", SECOND)
    assert_positions(fit(content, "ring.yaml", "--columns", "3,4,5,6", "--bpm", "13W"), slice(6, None))
    assert_positions(fit(content, *PIPE, "--columns", "3,4,5,6"), names=np.repeat(NAMES, 6).tolist())


def test_a_second_block_is_found_however_far_down_it_starts():
    content = f"BPM_1\n{rows(FIRST) * 5000}BPM_2\n{rows(SECOND)}"
    assert_positions(fit(content, *PIPE, "--bpm", "BPM_2"), slice(6, None))
    lines = fit(content, *PIPE).out.splitlines()
    assert [line.rpartition(",")[2] for line in lines] == ["bpm"] + ["BPM_1"] * 30_000 + ["BPM_2"] * 6


def test_cesrs_own_blocks_stay_apart(real_data):
    bpms = load_bpms("cesr-arc", "[-x+y,-x-y,+x-y,+x+y]")
    found = read_signals(real_data("cesr-buttons.txt"), bpms, pytest.fail, columns=["14", "15", "16", "17"])
    assert (len(found), sum(map(len, found.values()))) == (3, 2178)


def test_a_unit_may_be_given_but_not_contradicted():
    assert_positions(fit(rows(DB), *PIPE, "--signal-unit", "dB"))
    assert "names the unit" in fit(ONE_BPM["dB in a comment"], *PIPE, "--signal-unit", "linear").err


def test_an_invalid_waveform_gives_no_position():
    lines = caget(FIRST).splitlines()
    ran = fit("\n".join([*lines[:3], lines[3] + " COMM INVALID"]), *PIPE)
    assert ran.out.count("BAD_SIGNAL") == 6


REFUSED = {
    "seem to be in dB": rows(DB),
    "in different units": "A (dB),B (dB),C (mV),D (mV)\n" + rows(ABCD, "{},{},{},{}"),
    "line 7: 'BPM_2' may start another BPM's rows": f"{rows(FIRST)}BPM_2\n{rows(SECOND)}",
    "'Crate : 4' may start another": f"Crate : 3\n{rows(FIRST)}Crate : 4\n{rows(SECOND)}",
    "'South arc' may start another": f"North arc\n{rows(FIRST)}South arc\n{rows(SECOND)}",
    "line 2: 'n/a' is not a number": caget(FIRST).replace(str(FIRST[0, 1]), "n/a"),
    "'b' may start another": f"Location: hall\nName: a\n{rows(FIRST)}Location: hall\nName: b\n{rows(SECOND)}",
    "2 pages may be different BPMs": sdds([("", FIRST), ("", SECOND)]),
    "is it cut short?": sdds([("B", ABCD)], "BPMName", mode="binary")[:-20],
    "are its rows or its columns the buttons?": npy(ABCD[:4]),
    "--columns 2,3,4,5": npz(top=X, bottom=X, left=X, right=X),
    "'D' has 5": npz(**COLUMNS | {"D": X[:5]}),
    "save its magnitude": npy(ABCD * 1j),
    "add an axis and an array `names`": npy(BOTH),
    "cannot be read as a NumPy file": npy(ABCD)[:-9],
    "cannot be read as an HDF5 file": hdf5(COLUMNS)[:900],
    "choose a BPM with --bpm": SIDE_BY_SIDE["caget by name"],
    "line 4: the count is '12', but 11 values follow": caget(ABCD).rpartition(" ")[0],
    "line 5: the update that starts here lacks 'B:WFA'": caget(FIRST) + caget(SECOND).partition("\n")[2],
    "a ROOT file; save its branches": b"root\0" + bytes(99),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_could_be_misread_is_refused_with_its_cause(words, tmp_path):
    ran = fit(REFUSED[words], *PIPE)
    assert (ran.code, ran.out) == (2, "")
    assert words in ran.err
    with pytest.raises(InputError):
        read_signals(tmp_path / "signals.dat", load_bpms("sirius-ring", "ABCD"), pytest.fail)


def test_a_remark_among_the_rows_is_no_row_but_is_reported_and_stops_a_calibration(tmp_path):
    ran = fit(rows(FIRST) + "The beam was kicked here\n" + rows(SECOND), *PIPE)
    assert (ran.code, ran.out.count("\n"), ran.out.count(",OK")) == (0, 13, 12)
    assert "line 7: 'The beam was kicked here' is passed over" in ran.err
    with pytest.raises(InputError, match=r"line 7: .* may start another BPM's rows"):
        read_signals(tmp_path / "signals.dat", load_bpms("sirius-ring", "ABCD"), pytest.fail)


def test_one_bpms_signals_are_not_taken_for_anothers():
    for content in (f"Monitor: 12W\n{rows(ABCD)}", caget(ABCD, [f"12W:{button}" for button in "ABCD"])):
        ran = fit(content, "ring.yaml", "--bpm", "13W")
        assert (ran.code, ran.out) == (2, "")
        assert_positions(fit(content, "ring.yaml"))


@pytest.mark.parametrize(
    ("module", "form", "extra"), [("h5py", "HDF5", "hdf5"), ("pysdds", "SDDS text", "sdds")]
)
def test_a_missing_reader_is_named(monkeypatch, module, form, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"nlbpm[{extra}]" in fit(ONE_BPM[form], *PIPE).err
