"""The one table of PVs. The server, the manual and every export are made from it."""

from nlbpm.ioc.table.controls import control_rows
from nlbpm.ioc.table.health import health_rows
from nlbpm.ioc.table.optics import optics_rows
from nlbpm.ioc.table.orbit import bpm_rows, ring_rows
from nlbpm.ioc.table.plots import plot_rows
from nlbpm.ioc.table.turns import turn_rows
from nlbpm.ioc.table.watch import watch_rows

ROWS = (
    *bpm_rows(),
    *ring_rows(),
    *control_rows(),
    *watch_rows(),
    *turn_rows(),
    *optics_rows(),
    *plot_rows(),
    *health_rows(),
)
