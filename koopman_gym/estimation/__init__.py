"""Kalman filters: from readings to the state and the drawn parameters."""
