"""The search for the best of a start's many local optima."""
