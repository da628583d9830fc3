"""Figures of episodes, gaps, learning curves and predictions."""
