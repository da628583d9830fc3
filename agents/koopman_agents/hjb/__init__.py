"""The parts of the agent koopman-hjb: `method` is the interface, and `choice` the rule."""
