"""All that knows another library's ways: wrappers, stable-baselines3 and torch."""
