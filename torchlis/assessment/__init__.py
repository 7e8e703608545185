"""How far off a posterior is, by cause, and the verdict that follows."""
