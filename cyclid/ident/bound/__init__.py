"""The error bound: how far the plant may be from a model, whatever the plant's order."""
