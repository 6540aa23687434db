"""The search for a maximum, and the diagnosis of where it ended."""
