"""Users' files as frozen, typed values."""
