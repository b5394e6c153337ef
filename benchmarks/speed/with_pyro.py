"""Pyro's NUTS. A whole run takes minutes, so only its time per gradient is measured here."""

import time

import pyro

from ..posteriors import init_to_uniform

SECONDS = 1.5


def seconds_per_gradient(model, data, jit):
    options = {"jit_compile": jit, "ignore_jit_warnings": True, "max_plate_nesting": 1}
    kernel = pyro.infer.NUTS(model, init_strategy=init_to_uniform, adapt_step_size=False, **options)
    kernel.setup(0, data)
    params, count = kernel.initial_params, 0
    for _ in range(4):  # The JIT optimises during its first calls.
        pyro.ops.integrator.potential_grad(kernel.potential_fn, params)
    start = time.perf_counter()
    while time.perf_counter() - start < SECONDS:
        pyro.ops.integrator.potential_grad(kernel.potential_fn, params)
        count += 1
    return (time.perf_counter() - start) / count
