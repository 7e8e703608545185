"""A model behind an UM-Bridge server.

UM-Bridge's own client has no time limit, and reads every answer as JSON whatever its status, so we send the requests.
"""

import json
import re
from functools import partial
from typing import Any

import numpy as np

from torchlis.conventions.arguments import as_positive
from torchlis.external.waiting import queue_of

_PROTOCOL = 1.0
_QUOTED = 300  # characters of an answer, which hold the message of an error page
_NOT_FINITE = re.compile(r"(?<=[\[,\s])(?:-?nan|(-?)inf)(?=\s*[,\]])")  # as the Python server writes them


class ServerError(RuntimeError):
    """The server answered, but not with what was asked for."""


class Server:
    """Calls the model `name` at `url`, with its input vectors laid end to end, and its outputs too."""

    def __init__(self, url: str, name: str, config: dict, timeout: float | None) -> None:
        self.url = str(url).rstrip("/")
        self.config = config
        self.__name__ = name
        self.timeout = None if timeout is None else as_positive(timeout, "timeout")
        try:
            info = self._request("Info", None, "models", self.timeout)
        except (OSError, ServerError) as error:
            raise ConnectionError(
                f"no UM-Bridge server answers at {self.url}. Start it, and give its http:// address. ({error})"
            ) from error
        if info.get("protocolVersion") != _PROTOCOL:
            raise ValueError(f"the server at {url} speaks protocol {info.get('protocolVersion')}. Use {_PROTOCOL}.")
        if name not in (names := info["models"]):
            raise ValueError(f"the server at {url} has no model {name!r}. Use one of {', '.join(map(repr, names))}.")
        self.has_gradient = bool(self._property("ModelInfo", "support", {}).get("Gradient"))
        self.input_sizes = self._property("InputSizes", "inputSizes", {"config": config})
        self.output_sizes = self._property("OutputSizes", "outputSizes", {"config": config})

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if len(x) != sum(self.input_sizes):
            raise ValueError(f"the server's model takes {sum(self.input_sizes)} parameters, but the prior has {len(x)}")
        parts = self._run("Evaluate", input=_split(x, self.input_sizes))
        return np.concatenate([np.array(part, dtype=float) for part in parts])

    def check_sizes(self, inputs: int, outputs: int) -> None:
        """Refuse a problem with other numbers of parameters or of outputs."""
        if (sizes := (sum(self.input_sizes), sum(self.output_sizes))) != (inputs, outputs):
            raise ValueError(
                f"the server's model takes {sizes[0]} parameters and gives {sizes[1]} outputs, but the prior has "
                f"{inputs} and the observation {outputs}. Check both, and the model's config."
            )

    def gradient(self, x: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        """vᵀ∇G at x (d_x,), for v (d_y,)."""
        run = partial(self._run, "Gradient", input=_split(x, self.input_sizes))
        parts = list(enumerate(_split(cotangent, self.output_sizes)))
        return np.concatenate(
            [
                np.array([run(outWrt=output, inWrt=index, sens=part) for output, part in parts], dtype=float).sum(0)
                for index in range(len(self.input_sizes))
            ]
        )

    def _property(self, route: str, key: str, fields: dict) -> Any:
        try:
            return self._request(route, fields, key, self.timeout)[key]
        except ServerError as error:
            raise ValueError(f"{error}. Check the model's config, and the server's log.") from None

    def _run(self, route: str, **fields: Any) -> Any:
        send = partial(self._request, route, fields | {"config": self.config}, "output", None)
        return (send() if self.timeout is None else queue_of(self.url).call(send, self.timeout))["output"]

    def _request(self, route: str, fields: dict | None, key: str, seconds: float | None) -> dict:
        """The server's answer, which has the entry `key`."""
        try:
            import requests
        except ImportError as error:
            raise ImportError("UM-Bridge servers need the extra `umbridge`. Run: pip install umbridge") from error
        method, body = ("GET", None) if fields is None else ("POST", {"name": self.__name__} | fields)
        try:
            response = requests.request(method, f"{self.url}/{route}", json=body, timeout=seconds)
        except requests.Timeout as error:
            raise TimeoutError(f"the server at {self.url} did not answer {route} in time") from error
        except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError) as error:
            raise ConnectionError(f"the server at {self.url} is down, or broke off during {route}") from error
        text = response.content.decode(errors="replace")
        try:
            answer = json.loads(_NOT_FINITE.sub(lambda m: "NaN" if m[1] is None else f"{m[1]}Infinity", text))
        except ValueError:
            answer = None
        if response.ok and isinstance(answer, dict) and key in answer and "error" not in answer:
            return answer
        fault = answer.get("error") if isinstance(answer, dict) else None
        words = f"{fault.get('type')}: {fault.get('message')}" if isinstance(fault, dict) else " ".join(text.split())
        raise ServerError(f"the server answered {route} with HTTP {response.status_code}: {words[:_QUOTED]!r}")


def _split(vector: np.ndarray, sizes: list[int]) -> list[list[float]]:
    return [part.tolist() for part in np.split(vector, np.cumsum(sizes)[:-1])]
