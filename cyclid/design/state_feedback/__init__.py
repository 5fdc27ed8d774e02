"""The paper's design: a gain on the states."""
