"""The rounds, exact sampling, the check and the verdict."""
