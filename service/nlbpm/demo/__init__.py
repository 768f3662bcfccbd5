"""A simulated ring and the real IOC as child processes, with a live comparison of the two."""
