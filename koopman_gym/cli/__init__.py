"""The koopman-gym command: one module a subcommand."""
