"""What is on each screen and where, in no toolkit's terms. `pydm_screens` and `phoebus_screens` write it out."""
