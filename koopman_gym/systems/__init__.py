"""Systems: equations, cost, limits and starts, defined once."""
