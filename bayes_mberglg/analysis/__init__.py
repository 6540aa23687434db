"""Predictions, effects, residuals and checks, written once over parameter draws."""
