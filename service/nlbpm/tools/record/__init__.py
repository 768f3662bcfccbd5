"""`nlbpm record`: raw signals and their positions, to a file."""
