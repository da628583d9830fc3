"""Text and encodings, TOML, archives, atomic writes and the cache."""
