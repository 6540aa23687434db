"""What only a posterior can give: cross-validation, and the probabilities of statements."""
