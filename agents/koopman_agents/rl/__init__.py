"""What the stable-baselines3 agents share."""
