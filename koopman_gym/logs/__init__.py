"""Measurement files and DataFrames, as people really save them, read as episodes.

`reading.py` makes a `Log` of each table in a file, and `arrays.py` of each array or DataFrame.
`episodes.cut` then cuts any Log into `Episodes` with one sampling period.
"""
