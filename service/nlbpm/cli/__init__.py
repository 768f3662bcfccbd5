"""The `nlbpm` command, one module a subcommand."""
