"""The search as a pure function of the study and the results so far."""
