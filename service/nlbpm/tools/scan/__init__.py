"""`nlbpm scan`: the orbit against one or two settings, as in the paper's own checks."""
