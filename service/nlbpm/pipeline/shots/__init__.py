"""Turn-by-turn shots: waveforms in, the whole ring's records of one trigger out."""
