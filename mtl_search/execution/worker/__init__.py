"""A worker: the process that loads the problem and trains. It knows nothing of studies or of the search."""
