"""Matplotlib plots of fits. Each takes `ax`, draws on it or on a new figure, and returns it."""

from .diagnostics import envelope, influence, predictive, residuals
from .discrimination import roc
from .estimates import densities, prior, profile, random_effects
from .forests import coefficients, effects
from .funnels import funnel
from .meta_analysis import forest
from .observed import calibration, outcomes, rates, totals
from .risks import predictions
from .survival_curves import survival

__all__ = [
    "calibration",
    "coefficients",
    "densities",
    "effects",
    "envelope",
    "forest",
    "funnel",
    "influence",
    "outcomes",
    "predictions",
    "predictive",
    "prior",
    "profile",
    "random_effects",
    "rates",
    "residuals",
    "roc",
    "survival",
    "totals",
]
