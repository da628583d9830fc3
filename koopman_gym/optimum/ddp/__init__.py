"""The trajectory optimiser: differential dynamic programming with limits and bounds."""
