"""Refit the paper's two tables and print them beside the published values."""

import argparse
import sys
from typing import TYPE_CHECKING

from ..errors import DataError
from .console import at_least, heading, paragraph, working

if TYPE_CHECKING:
    import pandas as pd


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
    add("--download", action="store_true", help="fetch the arthritis data if they are not here")
    add("--no-bayes", action="store_true", help="leave out the NUTS summary")
    add("--seed", type=at_least(0), default=1, metavar="N", help="for NUTS (default: 1)")


def run(args: argparse.Namespace) -> None:
    """Print the tables, the ranking by exact likelihood, and toenail's posterior."""
    from .. import datasets, paper

    names = list(paper.STUDIES)
    absent = None
    try:
        datasets.load("arthritis", download=args.download)
    except DataError as error:
        if args.download:
            raise
        names.remove("arthritis")
        absent = str(error)

    paragraph(paper.CITATION)
    for name in names:
        with working(f"Fitting the {name} models"):
            table = paper.table(name)
        design = paper.model(name).design
        heading(f"{name.capitalize()}: {design.nobs:,} rows of {design.n_clusters} patients")
        print(design.formula)
        for title, column in table.groupby(level="model", sort=False):
            print(f"\n{title}, {paper.methods(name)[title]}")
            _show(column.droplevel("model"), decimals=3)
            paragraph(paper.differences(name)[title], indent="  ")

    heading("Ranking by the exact likelihood")
    for name in names:
        with working(f"Fitting the {name} models exactly"):
            ranking = paper.ranking(name)
        print(f"\n{name.capitalize()}")
        _show(ranking, decimals=2)
        paragraph(_verdict(ranking), indent="  ")

    if not args.no_bayes:
        heading("Toenail: the MBerGLG posterior by NUTS")
        with working("Compiling the model and sampling by NUTS"):
            fit = paper.model("toenail").sample(
                random_seed=args.seed, progressbar=sys.stderr.isatty()
            )
        print(fit.summary())
    if absent:
        heading("Arthritis: left out")
        paragraph(absent)


def _verdict(ranking: "pd.DataFrame") -> str:
    printed = ranking["printed_aic"].idxmin()
    best = ranking.index[0]
    gap = ranking.loc[printed, "delta_aic"]
    if printed == best:
        return f"The lowest AIC belongs to {best}, as in the paper."
    size = " A gap under 2 does not separate them." if gap < 2 else ""
    return (
        f"The paper's lowest AIC belongs to {printed}. With every likelihood computed exactly "
        f"it belongs to {best}, by {gap:.2f}.{size}"
    )


def _show(table: "pd.DataFrame", decimals: int) -> None:
    text = table.rename_axis(None).to_string(
        float_format=f"{{:.{decimals}f}}".format, na_rep="", col_space=11
    )
    print("\n".join(f"  {line}".rstrip() for line in text.splitlines()))
