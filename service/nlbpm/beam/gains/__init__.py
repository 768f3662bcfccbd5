"""Button gains."""
