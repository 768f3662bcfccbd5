"""Position, phase and gains: arrays in, arrays out."""
