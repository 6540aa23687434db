"""Arrays in, arrays out: likelihoods, quadrature and the GLG law. No tables, no PyMC."""
