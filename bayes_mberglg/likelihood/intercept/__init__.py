"""The compiled kernels that integrate out one random intercept."""
