"""Runs a party whose noise repeats, for tests of estimates that would otherwise fail by chance."""

import runpy

import numpy as np

from pride_party.privacy import noise

if __name__ == "__main__":
    random = np.random.default_rng(1)
    noise.random_words = lambda count: random.integers(0, 2**63, count)
    runpy.run_module("pride_lab.daemon", run_name="__main__")
