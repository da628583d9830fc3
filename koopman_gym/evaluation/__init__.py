"""The optimum, and the harness that scores agents against it."""
