"""Files of recorded button signals, which `fit` and `calibrate` both read."""
