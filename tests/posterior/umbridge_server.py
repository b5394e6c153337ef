"""Run as a script: serves two UM-Bridge models on a free port of loopback, and prints it."""

import socket
import time

import numpy as np
import umbridge
from aiohttp import web


class Linear(umbridge.Model):
    """From inputs a (two numbers) and b (one) to the outputs gain · a + b and a₀ − a₁."""

    def get_input_sizes(self, config):
        return [2, 1]

    def get_output_sizes(self, config):
        return [2, 1]

    def __call__(self, parameters, config):
        a, b = map(np.array, parameters)
        if config.get("crash"):
            raise RuntimeError("out of licences")
        time.sleep(config.get("delay", 0))
        if b > config.get("limit", np.inf):
            return [[np.nan] * 2, [np.nan]]
        return [(config.get("gain", 1) * a + b).tolist(), [a[0] - a[1]]]

    def gradient(self, output, wrt, parameters, cotangent, config):
        jacobians = [[config.get("gain", 1) * np.eye(2), np.ones((2, 1))], [[[1, -1]], [[0]]]]
        return (cotangent @ np.array(jacobians[output][wrt], float)).tolist()

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return self.name == "adjoint"


if __name__ == "__main__":
    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    run_app = web.run_app  # `serve_models` would listen on every interface.
    web.run_app = lambda app, port: run_app(app, sock=listener, print=None)
    umbridge.serve_models([Linear("plain"), Linear("adjoint")])
