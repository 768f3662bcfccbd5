"""The ring file, key by key. Its JSON Schema is generated from these models."""
