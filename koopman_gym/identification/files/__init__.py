"""Measurement files, as people really save them."""
