"""Random streams that one seed gives to each part of the simulator."""

import numpy as np

from protocol.errors import InputError


def check_seed(seed: int) -> None:
    """Raises InputError for one that numpy can't take."""
    if seed < 0:
        raise InputError(f"a seed is a whole number from 0, not {seed}")


def generator(seed: int, purpose: int) -> np.random.Generator:
    """Independent of the same seed's generator for any other purpose."""
    check_seed(seed)
    return np.random.default_rng([seed, purpose])
