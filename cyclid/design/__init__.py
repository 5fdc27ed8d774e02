"""Controllers with certificates."""
