"""What separates the exact likelihood from its approximation by expectation propagation."""
