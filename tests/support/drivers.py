"""Real BPM drivers' records, in EPICS base IOCs: their types, their fields and how they are stamped.

The names are written out here as the drivers have them, and are not taken from the ring files that they test.
"""

import numpy as np

from support.base_ioc import BaseIoc

BUTTONS = "ABCD"  # +x+y, -x+y, -x-y, +x-y
_FROM_PAPER = [3, 2, 0, 1]


def records(kind, names, **fields):
    body = " ".join(f'field({name}, "{value}")' for name, value in fields.items())
    return "".join(f'record({kind}, "{name}") {{ {body} }}\n' for name in names)


def buttons(template, bpms):
    """`template` has a place for the BPM, and then one for the button."""
    return [template % (bpm, button) for bpm in bpms for button in BUTTONS]


def readings(template, signals, noise, seed=0):
    """Whole counts by PV, from each BPM's (samples, 4) signals in the paper's order."""
    rng = np.random.default_rng(seed)
    return {
        name: np.round(values + rng.normal(0, noise, len(values))).astype(int)
        for bpm, own in signals.items()
        for name, values in zip(buttons(template, [bpm]), own.T[_FROM_PAPER], strict=True)
    }


def sirius_database(bpms):
    """The host stamps each record as it is processed, and the arrays are not until the first trigger."""
    channels = {"ZRST": "adc", "ONST": "adcswap", "TWST": "tbt", "THST": "fofb"}
    offsets = [f"SI-{bpm}:Pos{plane}Offset-SP" for bpm in bpms for plane in "XY"]
    return (
        records("longin", buttons("SI-%s:Ampl%s-Mon", bpms), MDEL=-1)
        + records("aai", buttons("SI-%s:GENAmpl%sData", bpms), FTVL="LONG", NELM=1_000_000)
        + records("mbbo", [f"SI-{bpm}:GENChannel-Sel" for bpm in bpms], VAL=2, PINI="YES", **channels)
        + records("longout", offsets, VAL=0, EGU="nm", PINI="YES")
    )


def libera_database(bpms):
    """Readings carry the unit's own time."""
    offsets = [f"{bpm}:CF:BBA_{plane}_S" for bpm in bpms for plane in "XY"]
    waveforms = (
        records("waveform", buttons(f"%s:{group}:WF%s", bpms), FTVL="LONG", NELM=turns, TSE=-2)
        for group, turns in (("FR", 2048), ("TT", 131_072), ("PM", 16_384))
    )
    enables, decimations = ([f"{bpm}:{name}" for bpm in bpms] for name in ("CF:ENABLED_S", "TT:DECIMATION_S"))
    return (
        records("longin", buttons("%s:SA:%s", bpms), MDEL=-1, TSE=-2)
        + "".join(waveforms)
        + records("ao", offsets, VAL=0, EGU="mm", PINI="YES")
        + records("bo", enables, VAL=1, ZNAM="BPM Disabled", ONAM="BPM Enabled", PINI="YES")
        + records("bo", decimations, VAL=0, ZNAM="1:1", ONAM="1:64", PINI="YES")
    )


def zubpm_database(bpms):
    """The host stamps each record, and nothing processes the offsets at the start."""
    offsets = [f"SR:{bpm}Pos:Bba{plane}Off-SP" for bpm in bpms for plane in "XY"]
    return (
        records("ai", buttons("SR:%sAmpl:%sSA-I", bpms), MDEL=-1)
        + records("waveform", buttons("SR:%sTBT:%s:Buff-Wfm", bpms), FTVL="DOUBLE", NELM=100_000)
        + records("longout", offsets, EGU="nm", DRVL=-25_000_000, DRVH=25_000_000)
    )


def crate(rig, database, scalars, rate):
    """An IOC that is starting. It posts `scalars` round and round."""
    return rig.enter_context(BaseIoc(rig.folder, scalars, rate, None, database=database, wait=False))
