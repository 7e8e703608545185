"""The model as all its runs and derivative products show it."""
