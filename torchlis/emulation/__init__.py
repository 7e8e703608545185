"""Emulators, and the choice among them."""
