"""Gathers the facts about a loaded problem that `diagnosis` judges. Its checks say what each fact holds."""
