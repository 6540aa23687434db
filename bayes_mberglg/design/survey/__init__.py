"""A complex sample: its weights, strata and primary units."""
