"""The throw-away runs of `check` and `plan --measure`."""
