"""One problem across two processes, each of which makes and holds only its own rows.

Both run on this machine and listen on loopback only. On a cluster, the scheduler starts one worker for each host,
and `jax.distributed.initialize()` finds the others.
"""

import argparse
import ipaddress
import shutil
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from matplotlib import pyplot

import jzot

PROCESSES, PROVIDERS, LOOPBACK = 2, 10, "127.0.0.1"
STATIONS, SUPPLIES = np.random.default_rng(0).random((PROVIDERS, 2)), np.arange(1.0, PROVIDERS + 1)


def cars_of(process: int, cars: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions and needs that one process holds."""
    rng = np.random.default_rng([1, process])
    return rng.random((cars // PROCESSES, 2)), rng.random(cars // PROCESSES)


def distance(car: jax.Array, station: jax.Array) -> jax.Array:
    squared = jnp.sum((car - station) ** 2)
    return jnp.where(squared < 1, squared, jnp.inf)


def summary(positions: jax.Array, needs: jax.Array, stored: bool) -> jax.Array:
    """What each provider delivers, the transport cost, and the size of its gradient in the cars' positions."""

    def spent(positions: jax.Array) -> tuple:
        cost = jzot.Pairwise(distance, positions, STATIONS)
        if stored:
            cost = jax.vmap(jax.vmap(distance, (None, 0)), (0, None))(positions, STATIONS)
        solution = jzot.solve(jzot.Problem(cost, needs, SUPPLIES, epsilon=0.05, gamma=10))
        return solution.transport_cost, solution.target_marginal

    (value, delivered), gradient = jax.value_and_grad(spent, has_aux=True)(positions)
    return jnp.append(delivered, jnp.array([value, abs(gradient).sum()]))


def draw(cars: int, shared: np.ndarray, alone: np.ndarray, output: str) -> None:
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for process, color in enumerate(("#2b6ca3", "#f5a623")):
        left.plot(
            *cars_of(process, cars)[0][:400].T, ".", color=color, markersize=3, label=f"held by process {process}"
        )
    left.plot(*STATIONS.T, "k^", label="providers")
    for provider, place in enumerate(STATIONS):
        left.annotate(str(provider), place, xytext=(5, 3), textcoords="offset points")
    left.set(title="A sample of the cars", xticks=[], yticks=[])
    right.bar(range(PROVIDERS), shared[:PROVIDERS], color="#8db8dc", label="two processes")
    right.plot(alone[:PROVIDERS], "ko", label="one device")
    right.set(title="Energy delivered", xlabel="provider", xticks=range(PROVIDERS))
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(output)
    print(f"Wrote {output}")


def work(process: int, port: int, cars: int, output: str) -> None:
    jax.config.update("jax_enable_x64", True)
    address = f"{LOOPBACK}:{port}"
    jax.distributed.initialize(address, PROCESSES, process, coordinator_bind_address=address)
    with jax.set_mesh(mesh := jax.make_mesh((jax.device_count(),), ("cars",))):
        by_rows = NamedSharding(mesh, PartitionSpec("cars"))
        shared = [jax.make_array_from_process_local_data(by_rows, own) for own in cars_of(process, cars)]
        results = [np.asarray(jax.jit(summary, static_argnums=2)(*shared, stored)) for stored in (True, False)]
    if process == 0:
        whole = map(np.concatenate, zip(*(cars_of(each, cars) for each in range(PROCESSES)), strict=True))
        alone = np.asarray(jax.jit(summary, static_argnums=2)(*whole, True))
        print("Delivered:", results[0][:PROVIDERS].round(1))
        for name, result in zip(("dense", "pairwise"), results, strict=True):
            print(f"A {name} cost differs from one device by {abs(result / alone - 1).max():.1e}.")
        draw(cars, results[0], alone, output)
    jax.distributed.shutdown()


def on_loopback(command: list[str]) -> list[str]:
    """CPU collectives listen on the host name's address. JAX has no setting for another, so the name must be right."""
    try:
        if ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
            return command
    except socket.gaierror:
        pass
    # On Linux, a process can have a host name of its own.
    renamed = ["unshare", "--map-root-user", "--uts", "sh", "-c", f'hostname {LOOPBACK} && exec "$@"', "worker"]
    if not shutil.which("unshare") or subprocess.run([*renamed, "true"]).returncode:
        sys.exit(f"The workers would listen beyond loopback. Map {socket.gethostname()} to {LOOPBACK} in /etc/hosts.")
    return renamed + command


def launch(cars: int, output: str) -> None:
    with socket.create_server((LOOPBACK, 0)) as free:
        port = free.getsockname()[1]
    command = on_loopback([sys.executable, __file__, f"--cars={cars}", f"--port={port}", f"--output={output}"])
    workers = [subprocess.Popen([*command, f"--process={process}"]) for process in range(PROCESSES)]
    try:
        sys.exit(any(worker.wait() for worker in workers))
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cars", type=int, default=200_000)
    parser.add_argument("--output", default="two_processes.png")
    parser.add_argument("--process", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--port", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.process is None:
        launch(arguments.cars, arguments.output)
    else:
        work(arguments.process, arguments.port, arguments.cars, arguments.output)
