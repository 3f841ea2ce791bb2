"""Gathers `Evidence` from a loaded problem, in a worker. `diagnosis` judges it and words the warnings."""
