"""The rows of data as the kernels take them, and their likelihood with no effect."""

from typing import NamedTuple

import numpy as np

from ..jit import vecmath as vm
from ..jit.compiling import compiled_loop, forwarding, inlined
from ..jit.lanes import LANES, load, store
from .link_kernels import outcome

MAX_ETA = 1e8  # absurd linear predictors saturate here


class Rows(NamedTuple):
    """Row j has the linear predictor `eta[j]`, `ones[j]` events and `zeros[j]` non-events.

    Beside them goes `starts`: cluster c is the rows `starts[c]:starts[c + 1]`.
    """

    eta: np.ndarray
    ones: np.ndarray
    zeros: np.ndarray


@forwarding
def most_rows(starts: np.ndarray) -> int:
    """The number of rows in the largest cluster."""
    return (starts[1:] - starts[:-1]).max() if len(starts) > 1 else 0


@inlined
def _add_outcomes(link: int, event: bool, block: np.ndarray) -> None:
    """Add one kind of outcome to rows 3 to 5 of a block, whose first rows are `Rows`."""
    count = load(block, 1 if event else 2, 0)
    value, slope, bend = outcome(link, vm.clip(load(block, 0, 0), -MAX_ETA, MAX_ETA), event)
    store(block, 3, 0, load(block, 3, 0) + count * value)
    store(block, 4, 0, load(block, 4, 0) + count * slope)
    store(block, 5, 0, load(block, 5, 0) + count * bend)


@compiled_loop
def _independent(
    link: int, rows: Rows, starts: np.ndarray, block: np.ndarray, out: np.ndarray, logp: np.ndarray
) -> None:
    for first in range(0, len(rows.eta), LANES):
        size = min(LANES, len(rows.eta) - first)
        for i in range(size):
            j = first + i
            block[0, i], block[1, i], block[2, i] = rows.eta[j], rows.ones[j], rows.zeros[j]
            block[3, i], block[4, i], block[5, i] = 0.0, 0.0, 0.0
        for side in range(2):
            _add_outcomes(link, side == 1, block)
        for i in range(size):
            j = first + i
            out[0, j], out[1, j], out[2, j] = block[3, i], block[4, i], block[5, i]
    for c in range(len(logp)):
        for j in range(starts[c], starts[c + 1]):
            logp[c] += out[0, j]


def independent(
    link: int, rows: Rows, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each cluster's log-likelihood with no effect, and two derivatives in η by row."""
    out = np.empty((3, len(rows.eta)))
    logp = np.zeros(len(starts) - 1)
    _independent(link, rows, starts, np.zeros((6, LANES)), out, logp)
    return logp, out[1], out[2]
