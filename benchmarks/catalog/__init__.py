"""The suite: inverse problems that are stated without torchlis, their reference posteriors, and the peers."""
