"""Priors, NUTS, and the labelled posterior."""
