"""From a reduced likelihood to a posterior."""
