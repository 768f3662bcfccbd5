"""What each command does, apart from running the IOC. `cli` only reads their arguments."""
