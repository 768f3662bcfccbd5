"""Histories of a ring, played through the whole pipeline on a clock of our own, with an oracle at every step."""
