"""Many observations of one model, which share its runs and one emulator."""
