"""The `pid` agent."""
