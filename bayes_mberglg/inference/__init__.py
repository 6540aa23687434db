"""Estimation: maximum likelihood, priors, PyMC models and NUTS."""
