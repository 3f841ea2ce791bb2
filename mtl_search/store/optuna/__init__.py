"""Optuna's storage, which is a view of the record."""
