"""The model as its runs show it: its slopes, and emulators of it."""
