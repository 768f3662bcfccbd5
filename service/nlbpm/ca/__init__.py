"""Channel Access in batches. Knows nothing of BPMs."""
