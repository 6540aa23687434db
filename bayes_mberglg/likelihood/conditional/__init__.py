"""Integrals for analyses: effects given the outcomes, average risks and tail probabilities."""
