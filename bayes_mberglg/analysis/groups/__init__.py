"""How groups differ, and results for each: hospitals' risks, studies, subjects' coefficients."""
