"""One table that sets the data beside what the fitted model would produce."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..core.likelihood import Likelihood
from ..errors import check_count
from .discrepancies import BUILDERS, Discrepancy, at_observed_controls
from .replicates import Replicator, groups
from .residuals import locate

# Many rows make a narrow posterior, which fewer draws describe well enough.
_LOO_DRAWS, _FEWEST_LOO_DRAWS, _LOO_CELLS = 250, 50, 2_500_000
_MOST_DEFAULT_COLUMNS = 6
_FINE = "as expected"


class _Row(NamedTuple):
    """One check. `reading` applies if it is flagged, and `detail` either way."""

    check: str
    observed: float
    expected: float
    p: float
    reading: str
    detail: str = ""


def holm(p: np.ndarray) -> np.ndarray:
    """Holm's adjusted p-values, which hold under any dependence. NaN is no test."""
    order = np.argsort(p)[: np.isfinite(p).sum()]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


def simulated_p(observed: float, replicated: np.ndarray, two_sided: bool = True) -> float:
    """A Monte Carlo p-value that counts the data as a replicate, and ties as extreme."""
    slack = 1e-9 * max(abs(observed), 1.0)
    above = 1 + np.sum(replicated >= observed - slack)
    below = 1 + np.sum(replicated <= observed + slack)
    return min(float(2 * min(above, below) if two_sided else above) / (len(replicated) + 1), 1.0)


def _named(source: Replicator, cluster: int | None) -> str:
    design = source.design
    if cluster is None:
        return ""
    if design.cluster_name is None:
        return f" (row {design.index[source.starts[cluster]]})"
    return f" ({design.cluster_name} {design.cluster_labels[cluster]})"


def _locate_totals(source: Replicator) -> tuple[np.ndarray, int]:
    """P(T < total) and P(T = total) by cluster, and the number with too high a Pareto k.

    For a posterior each cluster is left out of its own prediction.
    """
    design, family = source.design, source.family
    draws = source.draws.thinned(
        min(max(_LOO_CELLS // len(design.y), _FEWEST_LOO_DRAWS), _LOO_DRAWS)
    )
    thetas = draws.centre
    if source.draws.point is not None:
        return locate(design, family, thetas[0], "cluster"), 0
    from ..compat import psis_log_weights

    inverse, distinct = design.packed.inverse, design.packed.examples
    weights = Likelihood(family, design.packed).by_cluster(thetas)[:, distinct]
    k = np.empty(len(distinct))
    for block in draws.blocks(len(distinct)):
        weights[:, block], k[block] = psis_log_weights(weights[:, block])
    located, weights = np.zeros((2, len(inverse))), np.exp(weights)
    for theta, own in zip(thetas, weights, strict=True):
        located += own[inverse] * locate(design, family, theta, "cluster")
    # From so few draws k is noisy, so it counts only where the weights are uneven too.
    unreliable = (k > 0.7) & (np.sum(weights**2, axis=0) > 2 / len(thetas))
    return located, int(unreliable[inverse].sum())


def _reachable_tails(source: Replicator, probability: float) -> int:
    """How many of the clusters' lower and upper tails could be about as small as this.

    The others cannot give a false alarm (Tarone's argument). The margin of 10 covers the
    difference between the estimate and a posterior.
    """
    trials, log_probability = source.design.trials, source.log_probability
    ends = np.concatenate([log_probability(0 * trials), log_probability(trials)])
    return max(int(np.sum(np.exp(ends) <= max(10 * probability, 1e-12))), 1)


def _exact_rows(source: Replicator, rng: np.random.Generator) -> list[_Row]:
    """The checks that use the exact distribution of each cluster's total."""
    design, ((below, equal), unreliable) = source.design, _locate_totals(source)
    count, tail = len(below), np.minimum(below + equal, np.maximum(1 - below, equal))
    worst = int(tail.argmin())
    total = source.totals(design.y)[worst]
    expected = source.totals(design.trials * source.risk)[worst]
    reading = f"too {'many' if total > expected else 'few'} events"
    p = min(_reachable_tails(source, tail[worst]) * tail[worst], 1.0)  # Bonferroni's bound
    test = stats.kstest(below + rng.random(count) * equal, "uniform")
    return [
        _Row("outlying total", total, expected, p, reading, _named(source, worst)),
        _Row(
            "LOO-PIT of totals" if source.draws.point is None else "PIT of totals",
            test.statistic,
            stats.kstwobign.mean() / np.sqrt(count) - 1 / (6 * count),
            test.pvalue,
            "totals have the wrong distribution",
            f" ({unreliable} with Pareto k > 0.7)" if unreliable else "",
        ),
    ]


def _simulated_rows(
    source: Replicator,
    discrepancies: dict[str, Discrepancy],
    columns: Sequence[str],
    replications: int | None,
    alpha: float,
    rng: np.random.Generator,
) -> list[_Row]:
    y, functions = source.design.y, [d.statistic for d in discrepancies.values()]
    names, expected = [], []
    for column in columns:
        found = groups(source.column(column))
        functions.append(source.rates(found.codes))
        names += [f"rate at {column} = {label}" for label in found.labels]
        expected += list(functions[-1](source.design.trials * source.risk))
    if not functions:
        functions, names = [source.rates(np.zeros(len(y), dtype=np.int64))], ["overall rate"]
        expected = list(functions[0](source.design.trials * source.risk))

    # The smallest possible p-value must survive the adjustment, or no check could fail.
    least = int(np.ceil(2 * (len(discrepancies) + len(names) + 2) / alpha))
    replications = max(999, 2 * least) if replications is None else replications
    check_count(f"For these checks at alpha={alpha}, replications", replications, least)
    parts = [function(y) for function in functions]
    table = source.statistics(
        lambda y: np.concatenate([f(y) for f in functions]), replications, rng
    )

    rows, at = [], 0
    for (name, own), observed in zip(discrepancies.items(), parts, strict=False):
        values = at_observed_controls(observed, table[:, at : at + len(observed)])
        p, mean = simulated_p(observed[0], values, own.low is not None), values.mean()
        reading = own.low if own.low and observed[0] < mean else own.high
        rows.append(_Row(name, observed[0], mean, p, reading, _named(source, own.worst)))
        at += len(observed)
    rates = zip(names, np.concatenate(parts)[at:], expected, table.T[at:], strict=True)
    for name, rate, mean, values in rates:
        reading = f"{'more' if rate > mean else 'fewer'} events than the model says"
        rows.append(_Row(name, rate, mean, simulated_p(rate, values), reading))
    return rows


def check(
    source: Replicator,
    by: str | Sequence[str] | None,
    replications: int | None,
    alpha: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The table behind `Fit.check`."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05, not {alpha!r}.")
    clustered = not source.time_to_event and source.sizes.max() > 1
    if by is None:
        by = () if clustered else source.design.covariates[:_MOST_DEFAULT_COLUMNS]
    columns = list(dict.fromkeys(by if pd.api.types.is_list_like(by) else [str(by)]))
    built = {name: build(source, rng) for name, build in BUILDERS.items()} if clustered else {}
    discrepancies = {name: found for name, found in built.items() if found is not None}
    rows = _simulated_rows(source, discrepancies, columns, replications, alpha, rng)
    if clustered:
        rows[len(discrepancies) : len(discrepancies)] = _exact_rows(source, rng)
    if source.time_to_event:
        reading = "not checked: invalid on time-to-event rows"
        rows.append(_Row("totals, switches and outliers", np.nan, np.nan, np.nan, reading))

    table = pd.DataFrame(rows).set_index("check")
    reading, detail = table.pop("reading"), table.pop("detail")
    table["p_adjusted"] = holm(table["p"].to_numpy())
    table["flagged"] = table["p_adjusted"] <= alpha
    passed = np.where(table["p"] <= alpha, "borderline: worth a look", _FINE)
    table["reading"] = np.where(table["flagged"] | table["p"].isna(), reading, passed) + detail
    return table
