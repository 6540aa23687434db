"""The search for a maximum when there are several random terms."""
