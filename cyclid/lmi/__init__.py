"""The solver layer, which knows nothing of plants."""
