"""Frames, validity and averaging. No sockets, and the clock is an argument."""
