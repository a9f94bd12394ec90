"""The files of a release's pickles: one for each version of JAX, with a part for each dtype."""

import functools
import itertools
import pathlib
import pickle

import jax
import pytest

VERSION = "_".join(jax.__version__.split(".")[:2])
PARTS = list(itertools.product(["0_10", "0_12"], ["float32", "float64"]))


@functools.cache
def pickles(release, version):
    return pickle.loads((pathlib.Path(__file__).parent / f"{release}_jax_{version}.pickle").read_bytes())


def each_part(release):
    @pytest.fixture(params=PARTS, ids="-".join)
    def saved(request):
        version, dtype = request.param
        if version > VERSION:
            pytest.skip("JAX does not promise to read what its later versions wrote")
        with jax.enable_x64(dtype == "float64"):
            yield pickles(release, version)[dtype]

    return saved
