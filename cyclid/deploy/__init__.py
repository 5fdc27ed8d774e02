"""A design as something that a rig runs: a Python object, or a C header."""
