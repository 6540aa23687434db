"""Seeds, and the independent random streams that derive from one."""

import numpy as np

from ..errors import check_count

Seed = int | np.random.Generator | None


def root_seed(random_seed: Seed) -> int:
    """The number from which the seeds of all replications derive."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**63))
    return check_count("random_seed", random_seed, 0)


def generator(root: int, *key: int) -> np.random.Generator:
    """The independent stream of the replication that `key` numbers."""
    return np.random.default_rng(np.random.SeedSequence(root, spawn_key=key))
