"""Hyperparameter search for multi-task learning."""
