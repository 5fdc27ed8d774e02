"""Everything that `readdata` reads."""
