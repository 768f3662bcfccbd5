"""The table of PVs, and the wiring from inputs to outputs."""
