"""The same posterior as a PyMC model, for `to_pymc()` and `pm.sample`."""
