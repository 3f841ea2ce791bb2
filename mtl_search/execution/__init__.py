"""Carries a search out. Each folder is one process's side; `messages`, `executor` and `devices` are shared."""
