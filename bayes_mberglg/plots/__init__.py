"""Matplotlib plots of fits. Each takes `ax`, draws on it or on a new figure, and returns it."""

from .diagnostics import envelope, influence, predictive, residuals
from .estimates import coefficients, densities, effects, profile, random_effects, survival
from .observed import calibration, outcomes, rates, totals

__all__ = [
    "calibration",
    "coefficients",
    "densities",
    "effects",
    "envelope",
    "influence",
    "outcomes",
    "predictive",
    "profile",
    "random_effects",
    "rates",
    "residuals",
    "survival",
    "totals",
]
