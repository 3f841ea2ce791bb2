"""Hands every recorded epoch to TensorBoard or to the caller. It runs in the driver, for any trainer."""
