"""What an agent is, how one is found by name, and the folders of trained ones."""
