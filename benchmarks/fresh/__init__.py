"""Problems that are made up from a seed, with references that owe nothing to torchlis."""
