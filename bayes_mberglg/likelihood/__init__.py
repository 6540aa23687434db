"""The marginal likelihood of every structure, and the effects given the outcomes."""
