"""What the user's own training code sees of a search."""
