"""The likelihood of models with several random terms, and their effects given the data."""

from .arrangement import blocks_of
from .choice import integrator
from .clusters import cluster_loglik
from .gaussian import one_blas_thread

__all__ = ["blocks_of", "cluster_loglik", "integrator", "one_blas_thread"]
