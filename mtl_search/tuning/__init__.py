"""`mtl_search.tune`: from a function in memory to a search, and back to a table."""
