"""MAT files: decoding each version, and finding the signals among the variables."""
