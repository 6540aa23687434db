"""How far the estimates move when one cluster is left out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.family import Family
from ..design.design import Design
from ..errors import DataError
from ..inference.ml import Optimum, maximise
from ..inference.sandwich import block_pulls
from .draws import Draws


@dataclass(frozen=True, eq=False)
class _Moves:
    """The change in θ for each distinct cluster. `exact` is NaN where it was not found."""

    cov: np.ndarray
    one_step: np.ndarray
    exact: np.ndarray
    method: np.ndarray
    pareto_k: np.ndarray | None = None


def _distance(changes: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Cook's distance, over the parameters that have a standard error."""
    errors = np.sqrt(np.diag(cov))
    valid = errors > 0
    scaled, errors = changes[:, valid] / errors[valid], errors[valid]
    inverse = np.linalg.inv(cov[np.ix_(valid, valid)] / errors / errors[:, None])
    return np.sum(scaled @ inverse * scaled, axis=1) / valid.sum()


def _without(design: Design, cluster: int) -> Design:
    """The data with that cluster's weight lowered by one."""
    weights = design.weights - (np.arange(len(design.weights)) == cluster)
    rows = weights[design.cluster] > 0
    arrays = design.X[rows], design.y[rows], design.cluster[rows], design.terms
    extras = {"offset": design.offset[rows], "trials": design.trials[rows]}
    return Design.from_arrays(*arrays, **extras, weights=weights[weights > 0])


def of_estimate(design: Design, family: Family, optimum: Optimum, refits: int) -> pd.DataFrame:
    """One Newton step for every cluster, and a refit for the `refits` kinds that it ranks first."""
    if not optimum.converged:
        raise DataError(
            "This fit found no maximum, so no cluster's influence on it is defined. See its "
            "summary(), then simplify the model or use sample()."
        )
    examples = design.packed.examples
    one_step = -block_pulls(design, family, optimum).theta[examples]
    exact, method = np.full(one_step.shape, np.nan), np.full(len(examples), "one-step", object)
    ranked = np.argsort(-_distance(one_step, optimum.cov), kind="stable")
    for kind in ranked[: refits if design.n_clusters > 1 else 0]:
        refit = maximise(_without(design, examples[kind]), family)
        if refit.converged:
            exact[kind], method[kind] = refit.theta - optimum.theta, "refit"
        else:
            method[kind] = f"refit failed: {refit.diagnoses[-1].name}"
    return _table(design, family, _Moves(optimum.cov, one_step, exact, method))


def of_posterior(design: Design, draws: Draws, log_likelihood: np.ndarray) -> pd.DataFrame:
    """The change in the posterior mean: to first order, and by importance sampling.

    `log_likelihood` has a row per draw and a column per cluster.
    """
    from ..compat import psis_log_weights

    examples, centred = design.packed.examples, draws.thetas - draws.thetas.mean(axis=0)
    one_step, exact = np.empty((2, len(examples), centred.shape[1]))
    k = np.empty(len(examples))
    for block in draws.blocks(len(examples)):
        own = log_likelihood[:, examples[block]]
        log_weights, k[block] = psis_log_weights(own)
        one_step[block] = -own.T @ centred / len(centred)
        exact[block] = np.exp(log_weights).T @ centred
    reliable = k <= min(1 - 1 / np.log10(len(centred)), 0.7)
    method = np.where(reliable, "PSIS", "PSIS, unreliable")
    cov = centred.T @ centred / len(centred)
    return _table(design, draws.family, _Moves(cov, one_step, exact, method, k))


def _table(design: Design, family: Family, moves: _Moves) -> pd.DataFrame:
    names = np.array([*design.terms, *family.law_names], dtype=object)
    changes = np.where(np.isnan(moves.exact), moves.one_step, moves.exact)
    shifts = np.nan_to_num(changes / np.sqrt(np.diag(moves.cov)))
    most = np.abs(shifts).argmax(axis=1)
    columns = {
        "distance": _distance(changes, moves.cov),
        "one_step": _distance(moves.one_step, moves.cov),
        "method": moves.method,
        **({} if moves.pareto_k is None else {"pareto_k": moves.pareto_k}),
        "most_moved": names[most],
        "shift": shifts[np.arange(len(most)), most],
        **{f"change in {name}": values for name, values in zip(names, changes.T, strict=True)},
    }
    table = pd.DataFrame(columns).iloc[design.packed.inverse]
    table.index = design.cluster_labels.rename(design.cluster_name)
    if design.cluster_name is None:
        table.index = design.index[np.argsort(design.cluster)]
    for name, values in ("events", design.y), ("outcomes", design.trials):
        table.insert(0, name, np.bincount(design.cluster, values).astype(np.int64))
    return table.sort_values("distance", ascending=False, kind="stable")
