"""Survival curves, hazards and new event times."""
