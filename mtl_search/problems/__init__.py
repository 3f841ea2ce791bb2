"""The built-in data sets, each a factory of a `Problem`."""
