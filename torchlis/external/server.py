"""A model behind an UM-Bridge server."""

import numpy as np


class Server:
    """Calls the model `name` at `url`, with its input vectors laid end to end, and its outputs too."""

    def __init__(self, url: str, name: str, config: dict) -> None:
        try:
            import umbridge
        except ImportError as error:
            raise ImportError("UM-Bridge servers need the `umbridge` client. Run: pip install umbridge") from error
        url = str(url).rstrip("/")
        try:
            names = umbridge.supported_models(url)
        except (OSError, KeyError) as error:
            raise ConnectionError(
                f"no UM-Bridge server answers at {url}. Start it, and give its http:// address."
            ) from error
        if name not in names:
            raise ValueError(f"the server at {url} has no model {name!r}. Use one of {', '.join(map(repr, names))}.")
        self.model, self.config, self.__name__ = umbridge.HTTPModel(url, name), config, name
        self.input_sizes, self.output_sizes = self.model.get_input_sizes(config), self.model.get_output_sizes(config)
        self.has_gradient = self.model.supports_gradient()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if len(x) != sum(self.input_sizes):
            raise ValueError(f"the server's model takes {sum(self.input_sizes)} parameters, but the prior has {len(x)}")
        return np.concatenate(
            [np.array(part, dtype=float) for part in self.model(_split(x, self.input_sizes), self.config)]
        )

    def gradient(self, x: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        """vᵀ∇G at x (d_x,), for v (d_y,)."""
        parameters, parts = _split(x, self.input_sizes), list(enumerate(_split(cotangent, self.output_sizes)))
        return np.concatenate(
            [
                np.sum([self.model.gradient(output, index, parameters, part, self.config) for output, part in parts], 0)
                for index in range(len(parameters))
            ],
            dtype=float,
        )


def _split(vector: np.ndarray, sizes: list[int]) -> list[list[float]]:
    return [part.tolist() for part in np.split(vector, np.cumsum(sizes)[:-1])]
