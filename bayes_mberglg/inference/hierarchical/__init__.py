"""The posterior of a model with several random terms."""
