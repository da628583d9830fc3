"""The gap during training: validation, a callback, and the base of agents that learn."""
