"""Text files: delimited tables, serial captures and LabVIEW measurements."""
