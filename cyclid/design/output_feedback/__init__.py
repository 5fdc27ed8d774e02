"""Dynamic controllers that see only the outputs."""
