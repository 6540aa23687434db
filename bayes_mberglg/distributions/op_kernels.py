"""What the Ops compute. Rows come in any order, and like clusters are integrated only once.

A fit merges like clusters beforehand, from its design matrix. A PyMC model shows only η, so here
they are found anew in each call, which costs a few nanoseconds for a row.
"""

from typing import NamedTuple

import numpy as np

from ..likelihood.intercept import frailty, normal_compiled, quadrature
from ..likelihood.intercept.independent import Rows
from ..likelihood.jit.compiling import compiled, internal

_MISMATCH = "The outcomes, linear predictor and groups must have one entry per row each."
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class _Distinct(NamedTuple):
    """The distinct clusters with their σ and λ, and what leads back to the given ones."""

    rows: Rows
    starts: np.ndarray
    sigmas: np.ndarray
    lams: np.ndarray
    of_cluster: np.ndarray  # the distinct cluster of each given one
    order: np.ndarray  # what sorts the given rows by cluster. It is empty if they were sorted.
    bounds: np.ndarray  # of the given clusters in that order


@internal
def _by_cluster(codes: np.ndarray, clusters: int) -> tuple[np.ndarray, np.ndarray]:
    """The `order` and the `bounds`."""
    bounds = np.zeros(clusters + 2, np.int64)
    inside, in_order = True, True
    for j in range(len(codes)):
        inside &= (codes[j] >= 0) & (codes[j] < clusters)
    for j in range(len(codes) - 1):
        in_order &= codes[j] <= codes[j + 1]
    if not inside:
        raise ValueError("sigma and lam must have one entry per cluster.")
    if in_order:
        for j in range(len(codes)):
            bounds[np.uint64(codes[j] + 1)] = j + 1
        for c in range(clusters):
            bounds[c + 1] = max(bounds[c], bounds[c + 1])
        return np.empty(0, np.uint64), bounds

    for code in codes:
        bounds[np.uint64(code + 2)] += 1
    for c in range(clusters):
        bounds[c + 2] += bounds[c + 1]
    order = np.empty(len(codes), np.uint64)
    for j in range(np.uint64(len(codes))):
        next_free = np.uint64(codes[j] + 1)
        order[np.uint64(bounds[next_free])] = j
        bounds[next_free] += 1
    return order, bounds


@internal
def _take(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    out = np.empty(len(places))
    for i in range(len(places)):
        out[i] = values[places[i]]
    return out


@internal
def _sorted(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    return _take(values, order) if len(order) else np.ascontiguousarray(values)


@internal
def _distinct(given: Rows, codes: np.ndarray, sigmas: np.ndarray, lams: np.ndarray) -> _Distinct:
    """A hash proposes each cluster's twin among the earlier ones, and the rows then confirm it."""
    n, clusters = len(codes), len(sigmas)
    if not len(given.eta) == len(given.ones) == len(given.zeros) == n or len(lams) != clusters:
        raise ValueError(_MISMATCH)
    order, bounds = _by_cluster(np.ascontiguousarray(codes), clusters)
    eta, ones, zeros = (
        _sorted(given.eta, order),
        _sorted(given.ones, order),
        _sorted(given.zeros, order),
    )
    kept = Rows(np.empty(n), np.empty(n), np.empty(n))
    starts = np.zeros(clusters + 1, np.int64)
    own_sigmas, own_lams = np.empty(clusters), np.empty(clusters)
    of_cluster = np.empty(clusters, np.uint64)
    bits = 2
    while 1 << bits < 8 * clusters:
        bits += 1
    seen = np.zeros(1 << bits, np.uint32)  # one more than a distinct cluster with each hash
    count = 0
    for c in range(np.uint64(clusters)):
        first, size = np.uint64(bounds[c]), np.uint64(bounds[c + 1] - bounds[c])
        key = 1.0 + sigmas[c]
        for j in range(first, first + size):
            key = 0.875 * key + (eta[j] + 0.618 * ones[j])
        slot = (np.float64(key).view(np.uint64) * _MIXER) >> np.uint64(64 - bits)
        twin = np.int64(seen[slot]) - 1
        alike = twin >= 0 and starts[twin + 1] - starts[twin] == size
        alike = alike and own_sigmas[twin] == sigmas[c] and own_lams[twin] == lams[c]
        there = np.uint64(starts[twin if alike else count])
        i = np.uint64(0)
        while alike and i < size:
            a, b = first + i, there + i
            alike = eta[a] == kept.eta[b] and ones[a] == kept.ones[b] and zeros[a] == kept.zeros[b]
            i += np.uint64(1)
        if not alike:
            twin, there = np.int64(count), np.uint64(starts[count])
            for k in range(size):
                a, b = first + k, there + k
                kept.eta[b], kept.ones[b], kept.zeros[b] = eta[a], ones[a], zeros[a]
            own_sigmas[twin], own_lams[twin] = sigmas[c], lams[c]
            count += 1
            seen[slot], starts[count] = count, there + size
        of_cluster[c] = twin
    used = starts[count]
    rows = Rows(kept.eta[:used], kept.ones[:used], kept.zeros[:used])
    return _Distinct(
        rows, starts[: count + 1], own_sigmas[:count], own_lams[:count], of_cluster, order, bounds
    )


@internal
def _for_each_row(values: np.ndarray, found: _Distinct) -> np.ndarray:
    """From the distinct clusters' rows back to the given ones."""
    bounds, order = found.bounds, found.order
    out = np.empty(bounds[len(found.of_cluster)])
    for c in range(np.uint64(len(found.of_cluster))):
        j, there = np.uint64(bounds[c]), np.uint64(found.starts[found.of_cluster[c]])
        while j < np.uint64(bounds[c + 1]):
            out[order[j] if len(order) else j] = values[there]
            j, there = j + np.uint64(1), there + np.uint64(1)
    return out


@internal
def _next_run(found: _Distinct, first: int) -> tuple[int, Rows, np.ndarray]:
    """The end, the rows and their starts, for the clusters that have the σ and λ of the `first`."""
    sigmas, lams, last = found.sigmas, found.lams, first + 1
    while last < len(sigmas) and sigmas[last] == sigmas[first] and lams[last] == lams[first]:
        last += 1
    a, b = found.starts[first], found.starts[last]
    eta, ones, zeros = found.rows
    return last, Rows(eta[a:b], ones[a:b], zeros[a:b]), found.starts[first : last + 1] - a


@internal
def _put(values: np.ndarray, out: np.ndarray, first: int) -> None:
    for i in range(len(values)):
        out[first + i] = values[i]


@compiled
def mberglg(
    eta: np.ndarray, ones: np.ndarray, zeros: np.ndarray, codes: np.ndarray, lams: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cluster's log-likelihood in the paper's model, and its derivatives in η and λ."""
    found = _distinct(Rows(eta, ones, zeros), codes, lams, lams)
    rows = found.rows
    logp, d_eta, d_lam = frailty.loglik(rows.eta, rows.ones, rows.zeros, found.starts, found.lams)
    return (
        _take(logp, found.of_cluster),
        _for_each_row(d_eta, found),
        _take(d_lam, found.of_cluster),
    )


@compiled
def normal(
    link: int,
    tables: np.ndarray,
    eta: np.ndarray,
    ones: np.ndarray,
    zeros: np.ndarray,
    codes: np.ndarray,
    sigmas: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same under a normal intercept, with the derivative in σ."""
    found = _distinct(Rows(eta, ones, zeros), codes, sigmas, sigmas)
    n = len(found.sigmas)
    logp, d_eta, d_sigma = np.empty(n), np.empty(len(eta)), np.empty(n)
    first = np.int64(0)
    while first < n:
        last, rows, starts = _next_run(found, first)
        run = normal_compiled.loglik(link, tables, rows, starts, found.sigmas[first])
        _put(run[0], logp, first)
        _put(run[1], d_eta, found.starts[first])
        _put(run[2], d_sigma, first)
        first = last
    each = found.of_cluster
    return _take(logp, each), _for_each_row(d_eta, found), _take(d_sigma, each)


@compiled
def glg(
    link: int,
    eta: np.ndarray,
    ones: np.ndarray,
    zeros: np.ndarray,
    codes: np.ndarray,
    sigmas: np.ndarray,
    lams: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The same under any GLG intercept, with the derivatives in σ and λ."""
    found = _distinct(Rows(eta, ones, zeros), codes, sigmas, lams)
    n = len(found.sigmas)
    logp, d_eta, d_sigma, d_lam = np.empty(n), np.empty(len(eta)), np.empty(n), np.empty(n)
    first = np.int64(0)
    while first < n:
        last, rows, starts = _next_run(found, first)
        run = quadrature.loglik(link, rows, starts, found.sigmas[first], found.lams[first])
        _put(run[0], logp, first)
        _put(run[1], d_eta, found.starts[first])
        _put(run[2], d_sigma, first)
        _put(run[3], d_lam, first)
        first = last
    each = found.of_cluster
    return _take(logp, each), _for_each_row(d_eta, found), _take(d_sigma, each), _take(d_lam, each)


@compiled
def number_labels(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each label's place among the sorted distinct ones, and how many those are."""
    in_order = True
    for j in range(len(labels)):
        if labels[j] != labels[j]:
            raise ValueError("groups has a missing label. Drop such rows or label them.")
        in_order &= j == 0 or labels[j - 1] <= labels[j]
    order = np.arange(len(labels)) if in_order else np.argsort(labels)
    codes = np.empty(len(labels), np.int64)
    count = 0
    for i in range(len(labels)):
        count += i == 0 or labels[order[i]] != labels[order[i - 1]]
        codes[order[i]] = count - 1
    return codes, np.array(count)
