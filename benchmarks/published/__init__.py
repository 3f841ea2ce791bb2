"""Gama and Grassi's Multi-MNIST table, beside ours."""
