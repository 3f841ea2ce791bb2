"""The checks of whether a search's numbers can be trusted: one a file, each with a stable code."""
