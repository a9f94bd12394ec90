"""Errors name the entry at fault even if another process holds it. Both processes listen on loopback only."""

import pathlib
import runpy
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jzot

EXAMPLE = pathlib.Path(__file__).parents[2] / "examples" / "two_processes.py"


@pytest.mark.slow
def test_both_processes_raise_the_usual_errors():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = runpy.run_path(str(EXAMPLE))["on_loopback"]([sys.executable, __file__, address])
    workers = [subprocess.Popen([*command, str(process)]) for process in range(2)]
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


def work(address, process):
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
    with jax.set_mesh(mesh := jax.make_mesh((jax.device_count(),), ("rows",))):
        by_rows = NamedSharding(mesh, PartitionSpec("rows"))
        for last_row, last_mass, message in (
            (1.0, -1.0, r"source\[3\] is -1"),
            (np.nan, 1.0, r"cost\[3, 0\] is nan. 3 entries"),
            (np.inf, 1.0, "source 3 .* no allowed target"),
        ):
            cost, source = (
                jax.make_array_from_callback(whole.shape, by_rows, np.float32(whole).__getitem__)
                for whole in (np.r_[np.ones((3, 3)), [[last_row] * 3]], np.array([1, 1, 1, last_mass]))
            )
            assert not cost.is_fully_addressable
            with pytest.raises(ValueError, match=message):
                jzot.solve(jzot.Problem(cost, source, np.ones(3), epsilon=1, gamma=1))
    jax.distributed.shutdown()


if __name__ == "__main__":
    work(sys.argv[1], int(sys.argv[2]))
