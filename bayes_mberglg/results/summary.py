"""A fit's summary, as plain text in a terminal and as tables in a notebook."""

import textwrap
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd

from ..core.family import Family
from ..design.design import Design
from ..errors import Diagnosis

RATIO_NAMES = {"cloglog": "hazard ratio", "logit": "odds ratio"}
_WIDTH = 96


def _number(value: float, column: str) -> str:
    if np.isnan(value):
        return "-"
    if column == "p":
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    if column.startswith("ess"):
        return f"{value:.0f}"
    if column == "z":
        return f"{value:.2f}"
    return f"{value:.3f}" if value == 0 or 0.005 <= abs(value) < 1e5 else f"{value:.2e}"


def _wrap(text: str, first: str = "", rest: str = "") -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=rest)


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What `summary()` returns. Print it, or leave it as a notebook cell's last line.

    Attributes
    ----------
    title : str
        The model and the method.
    facts : dict of str
        The formula, the data's size and the measures of fit.
    table : pandas.DataFrame
        The estimates, unrounded.
    notes : tuple of str
        How to read the table.
    diagnoses : tuple
        What is doubtful about the fit. Each has a `name`, a `message` and `parameters`.
    """

    title: str
    facts: dict[str, str]
    table: pd.DataFrame
    notes: tuple[str, ...]
    diagnoses: tuple[Diagnosis, ...]

    def __repr__(self) -> str:
        pad = max(map(len, self.facts)) + 2
        facts = [_wrap(text, f"{key}:".ljust(pad), " " * pad) for key, text in self.facts.items()]
        cells = formatted(self)
        space = {c: max([len(c), *map(len, cells[c])]) + 1 for c in cells}
        parts = [
            "\n".join([self.title, *facts]),
            cells.to_string(col_space=space),
            "\n".join(_wrap(d.message, "Warning: ", "  ") for d in self.diagnoses),
            "\n".join(_wrap(note, "", "  ") for note in self.notes),
        ]
        return "\n\n".join(part for part in parts if part)

    def _repr_html_(self) -> str:
        facts = "<br>".join(f"<b>{escape(k)}:</b> {escape(v)}" for k, v in self.facts.items())
        warnings = "".join(
            '<p style="border-left:4px solid #d55e00;padding-left:.6em">'
            f"<b>Warning:</b> {escape(diagnosis.message)}</p>"
            for diagnosis in self.diagnoses
        )
        notes = "<br>".join(map(escape, self.notes))
        return (
            f"<div><p><b>{escape(self.title)}</b></p><p>{facts}</p>{warnings}"
            f"{formatted(self).to_html(border=0)}<p><small>{notes}</small></p></div>"
        )


def formatted(summary: Summary) -> pd.DataFrame:
    """The table as text, with (!) after each parameter that a diagnosis names."""
    table = summary.table
    flagged = {name for diagnosis in summary.diagnoses for name in diagnosis.parameters}
    cells = {str(c): [_number(v, str(c)) for v in values] for c, values in table.items()}
    labels = [f"{name} (!)" if name in flagged else name for name in table.index]
    return pd.DataFrame(cells, index=labels)


def data_facts(design: Design) -> dict[str, str]:
    """The lines about the formula and the data that every summary starts with."""
    events = design.n_events
    size = f"{design.nobs:,} outcomes"
    if design.cluster_name is not None:
        sizes = np.bincount(design.cluster, design.trials)
        low, high = int(sizes.min()), int(sizes.max())
        each = f"{low:,}" if low == high else f"{low:,} to {high:,}"
        size += f" in {design.n_clusters:,} clusters of {design.cluster_name} ({each} each)"
    event = f"{design.response_name} = {design.event}"
    if design.event == "count":
        event = f"counted by {design.response_name}"
    return {
        "Formula": design.formula,
        "Event": f"{event} ({events:,} events, {events / max(design.nobs, 1):.1%})",
        "Data": size,
    }


def add_ratios(table: pd.DataFrame, design: Design, family: Family, ratios: np.ndarray) -> str:
    """Add exp(β) to the table where the link gives it a meaning, and say what that is."""
    if family.link not in RATIO_NAMES:
        return "Coefficients are on the probit scale. effects() gives risk differences and ratios."
    name, slopes = RATIO_NAMES[family.link], [t for t in design.terms if t != "Intercept"]
    table[name] = pd.Series(ratios, index=design.terms)[slopes]
    if not family.law_names:
        return f"The {name} is exp(coefficient). Rows are taken to be independent."
    return f"The {name} holds within a cluster. effects() gives population averages."


def law_note(family: Family) -> str:
    """What the law's parameters mean."""
    return {
        "loggamma": "lambda is the standard deviation of the frailty exp(b), and phi = 1/lambda^2.",
        "normal": "sigma is the standard deviation of the cluster effect.",
        "glg": "sigma is the cluster effect's scale and lambda its shape: 0 is the normal law, "
        "and lambda = sigma the log-gamma.",
        "none": "",
    }[family.random_effect]
