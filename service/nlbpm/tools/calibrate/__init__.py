"""`nlbpm calibrate`: button gains from the beam or from a network analyser."""
