"""Residuals, and the data beside replicates from the fit."""
