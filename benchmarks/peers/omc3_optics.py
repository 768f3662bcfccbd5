"""omc3's analysis of the shots that benchmarks/optics.py wrote. It runs in omc3's own Python.

Each folder holds shot.npz, options.json and perhaps omc3's model files. The results go to omc3.npz beside them.
"""

import json
import logging
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import tfs
from omc3.hole_in_one import hole_in_one_entrypoint
from turn_by_turn import TbtData, TransverseData


def analyse(folder):
    shot = np.load(folder / "shot.npz")
    names, out = shot["names"].tolist(), folder / "omc3"
    planes = [pd.DataFrame(plane, index=names).dropna() for plane in shot["motion"]]
    data = TbtData([TransverseData(*planes)], bunch_ids=[0], nturns=planes[0].shape[1], meta={"file": "shot"})
    options = {
        "harpy": True,
        "files": [data],
        "tbt_datatype": "tbt_data",
        "outputdir": out,
        "unit": "mm",
        "clean": True,
        "turn_bits": 14,
        "output_bits": 10,
        "to_write": ["lin"],
        "n_jobs": 1,
        **json.loads((folder / "options.json").read_text()),
    }
    if (folder / "twiss_elements.dat").exists():
        compensation = "model" if (folder / "twiss_ac.dat").exists() else "none"
        options |= {"optics": True, "accel": "generic", "model_dir": folder, "compensation": compensation}
    for path in folder.glob("twiss*.dat"):  # It needs these columns, though no result here rests on them.
        table = tfs.read(path)
        zeros = dict.fromkeys(("X", "Y", "DY", "DPX", "DPY", "R11", "R12", "R21", "R22"), 0.0)
        tfs.write(path, table.assign(DX=1.0, **zeros), table.headers)
    started = time.process_time()
    hole_in_one_entrypoint(**options)
    results = {"cpu": time.process_time() - started}

    def column(pattern, heading):
        paths = sorted(out.rglob(pattern))
        if not paths:
            return np.full(len(names), np.nan)
        return tfs.read(paths[0], index="NAME")[heading].reindex(names).to_numpy(float)

    for name, pattern, heading in (
        ("line", "*.lin{}", "MU{}"),
        ("amplitude", "*.lin{}", "AMP{}"),
        ("phase", "total_phase_{}.tfs", "PHASE{}"),
        ("beta", "beta_amplitude_{}.tfs", "BET{}"),
        ("beta_phase", "beta_phase_{}.tfs", "BET{}"),
    ):
        results[name] = [column(pattern.format(plane), heading.format(plane.upper())) for plane in "xy"]
    results["terms"] = [
        column(f"{term}.tfs", "REAL") + 1j * column(f"{term}.tfs", "IMAG") for term in ("f1001", "f1010")
    ]
    np.savez(folder / "omc3.npz", **results)


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    for argument in sys.argv[1:]:
        analyse(Path(argument))
