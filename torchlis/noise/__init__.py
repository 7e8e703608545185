"""How the data scatter about the outputs of the model."""
