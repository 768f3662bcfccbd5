"""The watch on every button: changes of gain, and readings that repeat. docs/reference/watch.md has the method."""
