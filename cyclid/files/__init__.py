"""Reading logs: `readdata`, its readers, and the steps from their tables to a record."""
