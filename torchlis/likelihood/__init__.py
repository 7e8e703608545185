"""The reduced likelihood, and the surrogate behind it."""
