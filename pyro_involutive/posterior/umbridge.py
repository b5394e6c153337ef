"""A UM-Bridge model as the two NumPy functions of a black box."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from functools import partial
from typing import Any

import numpy as np


def is_umbridge(fn: Any) -> bool:
    return hasattr(fn, "get_input_sizes") and hasattr(fn, "supports_gradient")


class UMBridge:
    """It takes one array for each of the model's input vectors, and joins its output vectors."""

    def __init__(self, model: Any, config: Mapping[str, Any], timeout: float | None) -> None:
        self._timeout = timeout
        self._model, self._config, self.__name__ = model, dict(config), model.name
        if not model.supports_evaluate():
            raise ValueError(f"The UM-Bridge model {model.name} does not support evaluation.")
        self._inputs = list(self._ask(model.get_input_sizes))
        self._outputs = list(self._ask(model.get_output_sizes))
        self.vjp = partial(UMBridge._vjp, self) if model.supports_gradient() else None

    def __call__(self, *inputs: np.ndarray) -> np.ndarray:
        outputs = self._ask(self._model, self._vectors(inputs))
        pairs = zip(outputs or [None] * len(self._outputs), self._outputs, strict=True)
        return np.concatenate([_numbers(output, size) for output, size in pairs])

    def _vjp(self, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        inputs, cotangents = arrays[:-1], np.split(arrays[-1], np.cumsum(self._outputs)[:-1])
        vectors, gradients = self._vectors(inputs), [np.zeros(x.shape) for x in inputs]
        for i, gradient in enumerate(gradients):
            for j, cotangent in enumerate(cotangents):
                part = self._ask(self._model.gradient, j, i, vectors, cotangent.tolist())
                gradient += _numbers(part, gradient.size).reshape(gradient.shape)
        return tuple(gradients)

    def _vectors(self, inputs: tuple[np.ndarray, ...]) -> list[list[float]]:
        if (sizes := [x.size for x in inputs]) != self._inputs:
            raise ValueError(
                f"The UM-Bridge model {self.__name__} takes inputs of sizes {self._inputs}, "
                f"not {sizes}."
            )
        return [x.astype(float).ravel().tolist() for x in inputs]

    def _ask(self, method: Any, *args: Any) -> Any:
        """None if the result is not finite, which the Python server sends as invalid JSON."""
        try:
            return self._in_time(partial(method, *args, self._config))
        except ValueError as error:
            if not hasattr(error, "doc"):
                raise
            if error.doc.startswith('{"output"') and ("nan" in error.doc or "inf" in error.doc):
                return None
            raise RuntimeError(
                f"The server of the UM-Bridge model {self.__name__} failed: {error.doc[:200]}"
            ) from error

    def _in_time(self, request: Callable[[], Any]) -> Any:
        """The client has no time limit, so it runs in a thread that can be left behind."""
        if self._timeout is None:
            return request()
        answer: Future[Any] = Future()

        def ask() -> None:
            try:
                answer.set_result(request())
            except Exception as error:
                answer.set_exception(error)

        threading.Thread(target=ask, daemon=True).start()
        if not wait([answer], self._timeout).done:
            raise TimeoutError(
                f"The server of the UM-Bridge model {self.__name__} did not answer within "
                f"{self._timeout} seconds. Check that it is running, or raise timeout=."
            )
        return answer.result()


def _numbers(vector: list[float | None] | None, size: int) -> np.ndarray:
    """JSON has no NaN, so servers in other languages send null, for a number or a whole vector."""
    return np.full(size, np.nan) if vector is None else np.array(vector, dtype=float)
