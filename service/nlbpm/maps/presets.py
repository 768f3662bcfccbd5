"""Geometries of real machines, in the words of a geometry file. docs/reference/maps.md says where each comes from."""

from typing import Any

_SOLEIL_UPPER_WALL = [[42, 2.6241], [15, 12.5], [-15, 12.5], [-42, 2.6241]]

PRESETS: dict[str, dict[str, Any]] = {
    # CESR's drawings are not public: the buttons' width here, and the radius below, are fitted to its kx and ky.
    "cesr-arc": {
        "chamber": {"shape": "ellipse", "width": 90, "height": 50},
        "buttons": {"x": 14, "width": 23},
    },
    "cesr-ip": {"chamber": {"shape": "circle", "radius": 40.17}, "buttons": {"angle": 45, "width": 20}},
    "sirius-ring": {"chamber": {"shape": "circle", "radius": 12}, "buttons": {"angle": 45, "width": 6}},
    "sirius-booster": {
        "chamber": {"shape": "circle", "radius": 18.05},
        "buttons": {"angle": 45, "width": 12},
    },
    "soleil": {
        "chamber": {
            "shape": "polygon",
            "points": _SOLEIL_UPPER_WALL + [[-x, -y] for x, y in _SOLEIL_UPPER_WALL],
        },
        "buttons": {"x": 8, "width": 8.86},
    },
}
FITTED = ("cesr-arc", "cesr-ip")
