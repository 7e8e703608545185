"""From a likelihood, or from a whole problem, to a posterior with a verdict."""
