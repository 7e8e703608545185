"""The reduced likelihood, and the emulators that stand in for the model."""
