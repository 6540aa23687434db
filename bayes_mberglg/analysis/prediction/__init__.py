"""Risks and random effects, for the population or given a group's outcomes."""
