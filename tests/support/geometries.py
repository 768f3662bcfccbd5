"""Maps from the keys of a geometry."""

from pathlib import Path

from nlbpm.config.geometry import GeometryEntry, build_map

PIPE = {"shape": "circle", "radius": 12}
ARC = {"shape": "ellipse", "width": 90, "height": 50}
BOX = {"shape": "polygon", "points": [[20, 10], [-20, 10], [-20, -10], [20, -10]]}


def geometry(**keys):
    return build_map(GeometryEntry.model_validate(keys), Path())
