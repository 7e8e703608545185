"""One module for each problem. Its docstring gives the source, the credit and how the reference was made."""
