"""Scoring a network on a split."""
