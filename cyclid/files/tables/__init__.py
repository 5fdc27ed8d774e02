"""Finding a table, its names and its numbers in rows of cells."""
