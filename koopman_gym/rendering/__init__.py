"""Pictures of an environment's state, as frames or in a window."""
