"""Running the trials of some tables, keeping their results, and writing the tables into the pages."""
