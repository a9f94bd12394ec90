"""Timing on a noisy machine."""

import os
import time

import jax

# Some benchmarks start fresh processes, which must find room on a GPU too.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def keep_all_digits():
    """So that the rivals' products have as many as jzot's. On a CPU they do, and asking can slow them."""
    if jax.default_backend() != "cpu":
        jax.config.update("jax_default_matmul_precision", "highest")


def timed(function):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def fastest(functions, seconds=3.0):
    """The best time of each named function. They take turns, so that a slow spell of the machine hits them all."""
    best = {name: timed(function)[0] for name, function in functions.items()}
    for _ in range(3):
        for name, function in functions.items():
            end = time.perf_counter() + seconds / 3
            while time.perf_counter() < end:
                best[name] = min(best[name], timed(function)[0])
    return best


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    print(f"\nJAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    row(*names)
    row(*["---"] * len(names))
