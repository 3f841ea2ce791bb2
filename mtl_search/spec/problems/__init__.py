"""The `problem` section of a study file."""
