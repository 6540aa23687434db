"""The integrals over all other random effects, around the kernels of one intercept."""
