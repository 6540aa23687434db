"""Name the random terms that a fit found too rich: those on a boundary, and those undetermined."""

import numpy as np

from ...core.layout import Entry, Layout
from ...errors import Diagnosis, quoted


def singular_terms(layout: Layout, u: np.ndarray, theta: np.ndarray) -> list[Diagnosis]:
    """A diagnosis for each term with a 0 on the diagonal of its factor."""
    diagnoses = []
    for index, grouping in enumerate(layout.groupings):
        for term in grouping.terms:
            if any(u[layout.position(Entry(index, i, i))] == 0 for i in term):
                diagnoses.append(_singular(layout, theta, index, term))
    return diagnoses


def _singular(layout: Layout, theta: np.ndarray, index: int, term: tuple[int, ...]) -> Diagnosis:
    grouping, names = layout.groupings[index], layout.names
    columns, group = grouping.columns, grouping.name
    pairs = [Entry(index, i, j) for i in term for j in term if i < j]
    sds = np.sqrt(np.diag(layout.unpack(theta).covariances()[index]))
    zero = [i for i in term if sds[i] == 0]
    if zero:
        flagged = [Entry(index, i, i) for i in zero] + [
            e for e in pairs if {e.row, e.column} & {*zero}
        ]
        listed = " and ".join(names[layout.position(e)] for e in flagged[: len(zero)])
        effects = " and ".join(
            "the intercept" if columns[i] == "Intercept" else columns[i] for i in zero
        )
        finding = (
            f"{listed} {'is' if len(zero) == 1 else 'are'} estimated at 0, so in that respect the "
            f"levels of {group!r} differ no more than chance explains. Removing {effects} from the "
            f"random terms of {group!r} gives the same fit."
        )
    elif flagged := [e for e in pairs if abs(theta[layout.position(e)]) > 1 - 1e-8]:
        position = layout.position(flagged[0])
        finding = (
            f"{names[position]} is estimated at {theta[position]:+.0f}, so the data cannot tell "
            f"these effects apart. Simplify the term of {group!r}: write || for | to drop its "
            f"correlations, or drop the slope {columns[flagged[0].column]}."
        )
    else:
        flagged = pairs
        finding = (
            f"the effects {quoted(columns[i] for i in term)} of {group!r} vary in fewer dimensions "
            "than their number. Simplify that term: write || for | to drop its correlations, or "
            "drop a slope."
        )
    affected = [names[layout.position(e)] for e in flagged]
    if (
        index == 0
        and 0 in term
        and "lambda" in layout.intercept_names
        and theta[len(layout.terms)] < 1e-3
    ):
        affected += layout.intercept_names
    message = (
        f"Boundary fit: {finding} The fit has converged, and conf_int(method='profile') gives "
        "limits for the parameters on the boundary."
    )
    return Diagnosis("boundary", message, tuple(dict.fromkeys(affected)))


def undetermined(layout: Layout, moves: np.ndarray, known: set[str]) -> list[Diagnosis]:
    """Name the parameters that change along the likelihood's flat directions.

    `moves` has a column for each direction, with each parameter's relative change along it.
    """
    moved = np.abs(moves).max(axis=1, initial=0.0) > 0.05
    names = tuple(n for n, m in zip(layout.names, moved, strict=True) if m and n not in known)
    if not names:
        return []
    message = (
        f"Not determined: the likelihood is flat in {quoted(names)}, so other values fit as well "
        "as those shown. The coefficients are not affected. Simplify the terms that these "
        "parameters belong to, or use sample()."
    )
    return [Diagnosis("undetermined", message, names)]
