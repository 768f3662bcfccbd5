"""The jobs that bring a ring into service: record, calibrate, refit and check."""
