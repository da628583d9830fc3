"""Equations as data: the parser, their functions, code generation and formatting."""
