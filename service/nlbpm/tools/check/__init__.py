"""`nlbpm check`: a ring file, and the wiring of its inputs."""
