"""Checks of a record that need no identified model. They work on plain arrays."""
