"""`nlbpm map`: import, describe and draw a response map."""
