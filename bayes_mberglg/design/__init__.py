"""From a formula and a table to one validated, frozen Design."""
