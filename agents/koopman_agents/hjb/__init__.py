"""The parts of the agent koopman-hjb."""
