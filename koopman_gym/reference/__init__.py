"""What a score is measured against, with or without noise, and the oracle that asks it."""
