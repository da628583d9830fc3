"""The built-in agents, one a module. Reach them by name with `koopman_gym.make_agent`."""
