"""The harness that scores agents against the optimum, and its statistics."""
