"""The built-in methods, one a file. `core/methods.py` declares them."""
