"""Successive halving: the scheduler, its budgets and constants, and how it judges unfinished runs."""
