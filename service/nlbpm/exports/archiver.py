"""The body of a POST to the Archiver Appliance's `archivePV`."""

import json

from nlbpm.ca.protocol import Kind
from nlbpm.ca.store import PvSpec
from nlbpm.config.ring import Ring
from nlbpm.ioc.served import served_pvs

SHORTEST_PERIOD = 0.1  # The appliance's own, unless a site has changed it.


def sampling_method(spec: PvSpec) -> str:
    """A measurement comes with every frame, and is sampled. Of a state or a setting every change is kept."""
    return "SCAN" if spec.kind == Kind.DOUBLE and spec.length is None else "MONITOR"


def archiver_requests(ring: Ring, period: float, ca_prefix: bool = False) -> str:
    """`ca_prefix` is a choice, since an older appliance takes `ca://` for a part of the name."""
    protocol = "ca://" if ca_prefix else ""
    # With MONITOR the period sizes a buffer, which must hold a status that changes with every frame.
    periods = {"SCAN": period, "MONITOR": min(max(ring.orbit_timing.period, SHORTEST_PERIOD), 1.0)}
    lines = []
    for pv in served_pvs(ring):
        if pv.row.archive:
            name, method = protocol + pv.spec.name, sampling_method(pv.spec)
            # The appliance casts each value to a string, so a JSON number would be refused.
            request = {
                "pv": name,
                "samplingmethod": method,
                "samplingperiod": f"{periods[method]:g}",
            }
            lines.append(f" {json.dumps(request)}")
    return "[\n" + ",\n".join(lines) + "\n]\n"
