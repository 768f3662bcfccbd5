"""An EPICS base IOC that does difference over sum in calc records: `base_calc.py BPMS`.

Only the last button triggers, so each record runs once a frame, and each input has one link. The outputs have
nlbpm's names so that one client serves both; the last two are the skew term and the smallest signal.
"""

import sys
import tempfile

from epicscorelibs import ioc

TRIGGER = """
record(ai, "{bpm}:IN") {{ field(INP, "RAW:{bpm}:4 CP") field(TSE, -2) field(FLNK, "OUT:{bpm}:Q") }}
record(calc, "OUT:{bpm}:Q") {{
  field(INPA, "RAW:{bpm}:1 CA") field(INPB, "RAW:{bpm}:2 CA") field(INPC, "RAW:{bpm}:3 CA") field(INPD, "{bpm}:IN")
  field(CALC, "A+B+C+D") field(TSEL, "{bpm}:IN.TIME") field(MDEL, -1) field(FLNK, "OUT:{bpm}:X")
}}
"""
OUTPUT = """
record(calc, "OUT:{bpm}:{name}") {{
  field(INPA, "OUT:{bpm}:Q.A") field(INPB, "OUT:{bpm}:Q.B") field(INPC, "OUT:{bpm}:Q.C") field(INPD, "OUT:{bpm}:Q.D")
  field(INPE, "OUT:{bpm}:Q") field(CALC, "{formula}") field(TSEL, "{bpm}:IN.TIME") field(MDEL, -1) field(FLNK, "{then}")
}}
"""
FORMULAS = {
    "X": "26.2*(B+D-A-C)/E",
    "Y": "19.6*(C+D-A-B)/E",
    "CHI2": "(A+D-B-C)/E",
    "RESIDUAL": "MIN(A,B,C,D)",
}


def records(bpm):
    following = [f"OUT:{bpm}:{name}" for name in list(FORMULAS)[1:]] + [""]
    return TRIGGER.format(bpm=bpm) + "".join(
        OUTPUT.format(bpm=bpm, name=name, formula=formula, then=then)
        for (name, formula), then in zip(FORMULAS.items(), following, strict=True)
    )


with tempfile.NamedTemporaryFile("w", suffix=".db") as database:
    database.writelines(records(f"B{bpm}") for bpm in range(int(sys.argv[1])))
    database.flush()
    ioc.dbCore.scanOnceSetQueueSize(20_000)
    ioc.start_ioc(database.name)
print("serving", flush=True)
sys.stdin.read()
