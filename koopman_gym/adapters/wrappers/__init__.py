"""A user's wrappers: taken apart into layers, probed, and copied around each scored episode."""
