"""Every output at the draws of a posterior, from the runs that were paid for."""
