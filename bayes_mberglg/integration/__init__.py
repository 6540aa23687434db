"""The likelihood of models with several random terms, and their effects given the data."""

from .arrangement import blocks_of
from .choice import integrator
from .clusters import cluster_loglik, within_cluster

__all__ = ["blocks_of", "cluster_loglik", "integrator", "within_cluster"]
