"""Linear models on a lifted state: DMD and extended DMD."""
