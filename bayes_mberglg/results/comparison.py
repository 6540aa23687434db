"""Compare fits to the same outcomes."""

from collections.abc import Mapping
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.significance import ratio_test
from ..analysis.table_notes import with_note
from ..core.layout import Layout
from ..core.packed import starts_of
from ..design.design import Design
from ..errors import DataError, quoted, warn
from .fit import Fit
from .ml_fit import MLFit
from .special_cases import needs_normal_effects, spans, zero_variances

_TEST_COLUMNS = ["null", "against", "lr", "df", "p_value", "test"]


def _matching_rows(a: Design, b: Design) -> np.ndarray | None:
    """Where each of a's rows is in b, if b has the same row labels in another order."""
    if len(a.y) != len(b.y) or a.index.equals(b.index):
        return None
    if not (a.index.is_unique and b.index.is_unique):
        return None
    rows = b.index.get_indexer(a.index)
    return None if (rows < 0).any() else rows


def _pair(first: Fit, second: Fit) -> tuple[Design, Design]:
    """The fits' designs, the second in the first's order if it has the same row labels."""
    a, b = first.model.design, second.model.design
    rows = _matching_rows(a, b)
    return a, b if rows is None else b.take(rows)


def _same_clusters(a: Design, b: Design) -> bool:
    """Whether the rows fall into the same clusters, under any labels."""
    return np.array_equal(pd.factorize(a.cluster)[0], pd.factorize(b.cluster)[0])


def _same_rows(a: Design, b: Design) -> bool:
    if not np.array_equal(a.weights[a.cluster], b.weights[b.cluster]):
        return False
    if a.index.equals(b.index):
        return a.cluster_name != b.cluster_name or _same_clusters(a, b)
    shared = a.frame.columns.intersection(b.frame.columns)
    return a.frame[shared].reset_index(drop=True).equals(b.frame[shared].reset_index(drop=True))


def _by_name(fits: Any, more: tuple[Any, ...]) -> Mapping[str, Any]:
    """The fits as a dict. Those without a name are numbered in the order given."""
    if more or not isinstance(fits, Mapping):
        listed = fits if isinstance(fits, list | tuple) and not more else [fits, *more]
        fits = {f"model {k}": fit for k, fit in enumerate(listed, 1)}
    if not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise DataError(
            "compare() takes fits, a list of fits, or a dict of fits by name: compare(fit_a, "
            "fit_b) or compare({'a': fit_a, 'b': fit_b})."
        )
    return fits


def _check(fits: Mapping[str, Any]) -> None:
    """Refuse fits whose likelihoods are not of the same thing."""
    (first, reference), *others = fits.items()
    for name, fit in others:
        a, b = _pair(reference, fit)
        pair = f"{first!r} and {name!r}"
        if isinstance(fit, MLFit) != isinstance(reference, MLFit):
            raise DataError(f"{pair} mix an ML fit with a Bayesian one. Compare each kind apart.")
        if fit.family.integration != reference.family.integration:
            raise DataError(
                f"{pair} mix a Laplace approximation with an exact likelihood, and its error can "
                "exceed their difference. Fit both with integration='exact'."
            )
        if not _same_rows(a, b):
            raise DataError(
                f"{pair} were fitted to different rows, clusters or weights ({len(a.y):,} and "
                f"{len(b.y):,} rows). Fit both to one table, with its incomplete rows dropped."
            )
        if not (np.array_equal(a.y, b.y) and np.array_equal(a.trials, b.trials)):
            raise DataError(
                f"{pair} have different responses ({a.response_name!r} = {a.event} and "
                f"{b.response_name!r} = {b.event}). Only fits to the same outcomes can be compared."
            )
        if not isinstance(fit, MLFit) and not _same_clusters(a, b):
            raise DataError(
                f"{pair} have different clusters, so LOO would leave out different things. Keep "
                "the same (1 | cluster) term in both, even with random_effect='none', and name it "
                "with cluster= where there are several groupings."
            )


def _dropped_variances(small: MLFit, large: MLFit) -> int | None:
    """How many variances of the larger model are 0 in the smaller, or None if it is not nested."""
    a, b = _pair(small, large)
    if small.family.link is not large.family.link or len(small.params) >= len(large.params):
        return None
    layouts = Layout.of(a, small.family), Layout.of(b, large.family)
    if not spans(b.X, np.column_stack([a.X, a.offset - b.offset])):
        return None
    return zero_variances(*layouts)


def _nearly_nested(fits: Mapping[str, MLFit]) -> list[str]:
    """Why a pair that looks nested has no test."""
    return [
        f"{null!r} is nested in {against!r} only with normal effects, so there is no test. Fit "
        "both with random_effect='normal'."
        for (null, small), (against, large) in permutations(fits.items(), 2)
        if needs_normal_effects(*map(Layout.of, _pair(small, large), (small.family, large.family)))
    ]


def _ratio_tests(fits: Mapping[str, MLFit]) -> pd.DataFrame:
    records = []
    for (null, small), (against, large) in permutations(fits.items(), 2):
        if (dropped := _dropped_variances(small, large)) is not None:
            df = len(large.params) - len(small.params)
            statistic, p = ratio_test(large.llf, small.llf, df, boundary=dropped == 1)
            test = {0: "chi-square", 1: "50:50 mixture"}.get(dropped, "chi-square, conservative")
            records.append((null, against, statistic, df, p, test))
    return pd.DataFrame(records, columns=_TEST_COLUMNS)


def _information_criteria(fits: Mapping[str, MLFit]) -> pd.DataFrame:
    records = [(len(fit.params), fit.llf, fit.aic, fit.bic) for fit in fits.values()]
    table = pd.DataFrame(records, list(fits), ["parameters", "llf", "aic", "bic"])
    table.insert(3, "delta_aic", table["aic"] - table["aic"].min())
    tests = _ratio_tests(fits).sort_values(["df", "p_value"], kind="stable")
    table = table.join(tests.drop_duplicates("null").set_index("null"))
    return table.fillna({"against": "", "test": ""}).sort_values("aic", kind="stable")


def _in_order_of(a: Design, b: Design, pointwise: np.ndarray) -> np.ndarray:
    """LOO's values for b's clusters, with their copies, in the order of the same clusters in a."""
    rows = _matching_rows(a, b)
    partner = np.empty(len(a.weights), dtype=np.int64)
    partner[a.cluster] = b.cluster if rows is None else b.cluster[rows]
    firsts = starts_of(b.weights.astype(np.int64))[partner]
    return np.repeat(pointwise[firsts], a.weights.astype(np.int64))


def _leave_one_out(fits: Mapping[str, Any]) -> pd.DataFrame:
    from ..compat import loo_fields

    results = [loo_fields(fit.loo()) for fit in fits.values()]
    designs = [fit.model.design for fit in fits.values()]
    pointwise = [
        _in_order_of(designs[0], design, result.pointwise)
        for design, result in zip(designs, results, strict=True)
    ]
    best = pointwise[np.argmax([result.elpd for result in results])]
    records = []
    for r, own in zip(results, pointwise, strict=True):
        gaps = own - best
        high = int((r.pareto_k > r.good_k).sum())
        records.append((r.elpd, r.se, r.p, gaps.sum(), np.sqrt(len(gaps) * gaps.var()), high))
    columns = ["elpd_loo", "se", "p_loo", "elpd_diff", "dse", "high_k"]
    table = pd.DataFrame(records, list(fits), columns)
    return table.sort_values("elpd_loo", ascending=False, kind="stable")


def compare(fits: Any, *more: Any, pairs: bool = False) -> pd.DataFrame:
    """Rank fits to the same outcomes, best first.

    Parameters
    ----------
    fits, *more
        ML fits, or Bayesian fits: one after another, in a list, or in a dict by name. Without
        names they are `model 1`, `model 2` and so on.
    pairs : bool
        For ML fits, return instead the likelihood-ratio test of every nested pair.

    Returns
    -------
    DataFrame
        For ML fits: `parameters`, `llf`, `aic`, `delta_aic` and `bic`. A fit that is nested in
        another is tested `against` the next larger one, with `lr`, `df`, `p_value` and `test`.
        Dropping one variance is tested by the 50:50 mixture that holds on the boundary, and
        dropping several by the chi-square, which is then conservative.

        For Bayesian fits, leaving out one cluster at a time: `elpd_loo`, its `se`, `p_loo`,
        `elpd_diff` (0 for the best, negative for the rest), its standard error `dse`, and
        `high_k`, the number of clusters whose Pareto k is too high.

    Raises
    ------
    DataError
        If the fits have different rows or responses, or mix Laplace and exact likelihoods.
    """
    fits = _by_name(fits, more)
    _check(fits)
    doubtful = [name for name, fit in fits.items() if not fit.converged]
    if doubtful:
        warn(f"The comparison includes fits that did not converge: {quoted(doubtful)}.")
    if all(isinstance(fit, MLFit) for fit in fits.values()):
        table = _ratio_tests(fits) if pairs else _information_criteria(fits)
        return with_note(table, *reasons) if (reasons := _nearly_nested(fits)) else table
    if pairs:
        raise ValueError("pairs=True gives likelihood-ratio tests, which need ML fits.")
    return _leave_one_out(fits)
