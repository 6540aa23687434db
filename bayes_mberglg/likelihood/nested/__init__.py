"""The quadratures for groupings that lie one inside another."""
