"""Screens, archiver and alarm files, made from the IOC's table of PVs."""
