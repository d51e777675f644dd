"""A model for the real UM-Bridge server, on loopback: umbridge_server.py PORT."""

import functools
import math
import sys
from typing import Any

import umbridge
from aiohttp import web


class Plane(umbridge.Model):
    """Two inputs of size one. A large a makes one output NaN, and a large b the other infinite."""

    def get_input_sizes(self, config: dict[str, Any]) -> list[int]:
        return [1, 1]

    def get_output_sizes(self, config: dict[str, Any]) -> list[int]:
        return [2]

    def supports_evaluate(self) -> bool:
        return True

    def __call__(self, parameters: list[list[float]], config: dict[str, Any]) -> list[list[float]]:
        (a,), (b,) = parameters
        return [[math.nan if a > 0.85 else config["gain"] * (a + b), math.inf if b > 0.85 else a - b]]


# The package has no option for the address, and would listen on all of them.
web.run_app = functools.partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Plane("plane")], int(sys.argv[1]))
