"""The inverse problem, its whitened coordinates, and the runs of its model."""
