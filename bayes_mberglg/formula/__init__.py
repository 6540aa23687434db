"""The formula language: its syntax, its terms, and its variables' values in a table."""
