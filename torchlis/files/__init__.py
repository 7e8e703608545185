"""Reading and writing files: tables as people save them, and writes that a crash cannot tear."""
