"""PV names that a ring file allows, and that an IOC could not serve."""

from collections import Counter
from collections.abc import Sequence

from nlbpm.config.ring import Ring
from nlbpm.files.terminal import some


def name_clashes(ring: Ring, served: Sequence[str]) -> list[str]:
    """Each kind of clash, with its remedy."""
    counts, clashes = Counter(served), []
    if twice := [name for name, count in counts.items() if count > 1]:
        clashes.append(f"two PVs would share a name: {some(twice)}; rename a BPM")
    if own := [
        name for bpm in ring.bpms for name in bpm.inputs + bpm.followed if name.partition(".")[0] in counts
    ]:
        clashes.append(f"the IOC would serve PVs named as its own inputs: {some(own)}; choose another prefix")
    return clashes
