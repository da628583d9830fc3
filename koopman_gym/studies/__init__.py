"""Many evaluations: their definition, storage, workers and report."""
