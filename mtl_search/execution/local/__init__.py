"""The executor that starts workers on this machine."""
