"""Adjusted risks, and comparisons of them."""
