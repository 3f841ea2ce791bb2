"""Reads what search folders of earlier formats do not state."""
