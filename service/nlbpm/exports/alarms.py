"""A configuration for the Phoebus alarm server to import."""

from pathlib import Path
from urllib.parse import urlencode
from xml.etree.ElementTree import Element

from nlbpm.config.ring import Ring
from nlbpm.exports.output import add, add_all, xml_text
from nlbpm.exports.screens.pages import page_of_each_bpm
from nlbpm.exports.screens.parts import OVERVIEW
from nlbpm.exports.screens.widgets import MACRO
from nlbpm.ioc.served import pv_name, served_pvs

_DELAY = 5  # s: a lost frame or an injection is no alarm


def alarm_tree(ring: Ring, config: str, screens: str | None) -> str:
    """`screens` is the folder or the URL where consoles find the .bob files."""
    root = Element("config", name=config)
    top = add(root, "component", name=f"{ring.prefix.rstrip(':')} orbit".strip())
    if screens is not None:
        screens = (screens if "://" in screens else Path(screens).absolute().as_uri()).removesuffix("/")
        add_all(add(top, "display"), title="Orbit overview", details=f"{screens}/{OVERVIEW}.bob")
    whole, each = add(top, "component", name="IOC"), add(top, "component", name="BPMs")
    pages = page_of_each_bpm(ring)
    for pv in served_pvs(ring):
        if not pv.row.guidance:
            continue
        entry = add(whole if pv.bpm is None else each, "pv", name=pv.spec.name)
        subject = "BPM IOC" if pv.bpm is None else f"BPM {pv.bpm}"
        add(entry, "description", f"{subject}: {pv.spec.description}")
        add_all(entry, enabled=True, latching=pv.bpm is None, annunciating=False, delay=_DELAY)
        if pv.bpm is not None:
            # With no beam, ORBIT:USABLE alarms once for all. And a BPM that was disabled is known to be out.
            usable, enabled = pv_name(ring, "ORBIT:USABLE"), pv_name(ring, "ENABLE", pv.bpm)
            add(entry, "filter", f"'{usable}' > 0 && '{enabled}' == 1")
        add_all(add(entry, "guidance"), title="What to do", details=pv.row.guidance)
        if pv.bpm is not None and screens is not None:
            link = f"{screens}/{pages[pv.bpm]}.bob?{urlencode({MACRO: pv.bpm})}"
            add_all(add(entry, "display"), title="This BPM's page", details=link)
    return xml_text(root)
