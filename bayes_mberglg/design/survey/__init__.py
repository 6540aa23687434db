"""Reading a complex sample from a table: its weights, strata and primary units."""
