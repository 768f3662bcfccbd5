"""The rows of the watch on every button."""

from dataclasses import replace

from nlbpm.config.button_order import PAPER_LABELS
from nlbpm.ioc.table.puts import Command, on_one
from nlbpm.ioc.table.row import Row, choice_pv, number_pv

CHANGED_BUTTONS = ("none", *PAPER_LABELS, "unknown")


def watch_rows() -> list[Row]:
    section = "The watch"
    change = number_pv("NAME:GAIN_CHANGE", "Change of a button's gain; 0.01 is 1%")
    button = choice_pv("NAME:CHANGED_BUTTON", "The button whose gain has changed", *CHANGED_BUTTONS)
    accept = choice_pv("NAME:ACCEPT", "Put 1 to take its state as normal", "idle", "accept")
    accept_all = choice_pv("ACCEPT", "Put 1 to take all BPMs as normal", "idle", "accept")
    return [
        Row(section, replace(change, only_changes=True), archive=True),
        Row(section, button),
        Row(section, accept, put=on_one(Command.ACCEPT)),
        Row(section, number_pv("ORBIT:GAIN_CHANGE", "Each BPM's GAIN_CHANGE"), "bpms"),
        Row(section, accept_all, put=on_one(Command.ACCEPT)),
    ]
