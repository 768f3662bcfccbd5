"""`nlbpm fit`: recorded signals to positions."""
