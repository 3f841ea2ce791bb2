"""From a table to arrays: splits, features and targets. It needs no torch, and learns nothing."""
