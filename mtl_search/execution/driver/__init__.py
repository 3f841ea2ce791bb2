"""The driver: the one process that decides, and writes the record."""
