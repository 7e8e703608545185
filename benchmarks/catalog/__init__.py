"""The suite: inverse problems that are stated without torchlis, their references, and jobs and peers on them."""
