"""Puts a script of the user's own behind the `Trainer` protocol."""
