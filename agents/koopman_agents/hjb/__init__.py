"""The parts of the agent koopman-hjb. `choice` has the methods' interface, and the rule."""
