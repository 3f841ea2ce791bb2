"""The driver loop, its workers and their devices."""
