"""Rows that are periods until an event."""
