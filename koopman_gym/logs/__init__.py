"""Measurement files and DataFrames, as people really save them, read as episodes."""
