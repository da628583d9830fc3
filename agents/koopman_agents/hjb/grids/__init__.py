"""Dynamic programming on a grid of states, and its result as a look-up table."""
