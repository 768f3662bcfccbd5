"""A ring that serves raw PVs, and the truth behind them."""
