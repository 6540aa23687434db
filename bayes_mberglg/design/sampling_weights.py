"""Tell the counts in `weights=` and `frequencies=` from a survey's weights.

Surveys such as DHS store their weights as large whole numbers, which would pass for counts.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..core.packed import distinct_rows
from ..errors import Diagnosis

SAMPLING_WEIGHTS = "sampling_weights"
_LARGE = 1_000  # the median from which counts are suspect
_FEWEST_SUBJECTS = 100  # fewer rows of times to an event may well be a life table


def of_rows(
    given: Mapping[str, pd.Series], X: np.ndarray, y: np.ndarray, trials: np.ndarray
) -> list[Diagnosis]:
    """A note on large counts, unless the rows are a table of every outcome."""
    counts = {k: given[k] for k in ("weights", "frequencies") if k in given}
    large = {k: values for k, values in counts.items() if values.median() >= _LARGE}
    if not large or _is_whole_table(X, y / trials):
        return []
    return [_note(argument, values) for argument, values in large.items()]


def of_subjects(frequencies: pd.Series) -> list[Diagnosis]:
    """The same for the rows of `Surv`."""
    counts = pd.to_numeric(frequencies)
    is_suspect = len(counts) >= _FEWEST_SUBJECTS and counts.median() >= _LARGE
    return [_note("frequencies", counts)] if is_suspect else []


def _is_whole_table(X: np.ndarray, shares: np.ndarray) -> bool:
    """With counts in the thousands, every outcome occurs at nearly every value of the covariates.

    A table lists each of them once, so exactly half of the outcomes that it lists are events.
    """
    cells = distinct_rows(X, np.zeros(len(X)))[1]
    listed = np.bincount(cells, shares) / np.bincount(cells)
    return bool(np.isclose(listed, 0.5)[cells].mean() >= 0.8)


def _note(argument: str, counts: pd.Series) -> Diagnosis:
    return Diagnosis(
        SAMPLING_WEIGHTS,
        f"The values of {counts.name!r}, with a median of {counts.median():,.0f}, look like "
        f"sampling weights, which would make the standard errors far too small. {argument}= counts "
        "each row as that many observations. Unless they are such counts, leave it out, and pass "
        f"survey=Survey(weights={counts.name!r}).",
    )
