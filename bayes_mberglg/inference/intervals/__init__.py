"""Intervals and robust errors around a maximum."""
