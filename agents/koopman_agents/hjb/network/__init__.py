"""A neural network as the law, for plants that no grid can cover."""
