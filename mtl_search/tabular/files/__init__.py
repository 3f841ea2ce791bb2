"""Reads and writes the files of tables. It knows nothing of targets, features or splits."""
