"""The optimal cost of an episode: exact where a Koopman subspace allows, else numerical."""
