"""Run the paper's simulation study, and set the results beside the published ones."""

import argparse
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

from .._util.atomic import write_file
from .console import at_least, heading, paragraph

if TYPE_CHECKING:
    import pandas as pd

_NUMBERS = (1, 2, 3, 4, 5)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    add = parser.add_argument
    add(
        "--replications",
        type=at_least(2),
        default=1000,
        metavar="N",
        help="data sets for each setting (default: 1000)",
    )
    add(
        "--scenarios",
        type=int,
        nargs="+",
        choices=_NUMBERS,
        default=_NUMBERS,
        metavar="N",
        help="which of 1 to 5 to run (default: all)",
    )
    add(
        "--visits",
        type=at_least(2),
        nargs="+",
        default=(3, 4, 5),
        metavar="N",
        help="cluster sizes to draw from; one size gives balanced clusters (default: 3 4 5)",
    )
    add("--profile", action="store_true", help="also measure the coverage of profile intervals")
    add(
        "--output",
        type=Path,
        default=Path("mberglg-study"),
        metavar="FOLDER",
        help="for the table and figures; a stopped run resumes from it (default: mberglg-study)",
    )
    add("--seed", type=at_least(0), default=1, metavar="N", help="(default: 1)")
    add("--jobs", type=at_least(1), metavar="N", help="workers (default: all cores if it is long)")


def run(args: argparse.Namespace) -> None:
    """Print each scenario's results, and write the whole table and the figures."""
    import matplotlib.pyplot as plt

    from ..simulation import published, study

    numbers = sorted(set(args.scenarios))
    folder = args.output.expanduser()
    result = study(
        published.scenarios(numbers, args.visits),
        published.CLUSTERS,
        replications=args.replications,
        profile=args.profile,
        random_seed=args.seed,
        folder=folder,
        n_jobs=args.jobs,
    )
    write_file(folder / "table.csv", result.table.to_csv(index=False))
    sizes = " or ".join(", ".join(map(str, args.visits)).rsplit(", ", 1))
    plt.switch_backend("agg")
    for number in numbers:
        figure = result.plot([published.name(number, scale) for scale in published.SCALES])
        figure.suptitle(f"Scenario {number}: {published.TITLES[number]}, {sizes} rows per cluster")
        figure.savefig(picture := BytesIO(), format="png", dpi=100)
        plt.close(figure)
        write_file(folder / f"scenario-{number}.png", picture.getvalue())

    paragraph(
        f"{args.replications:,} data sets for each setting, with {sizes} rows per cluster. "
        f"{published.ASSUMPTIONS} Bias, RMSE and coverage are over the fits with a finite "
        "estimate, which include those on the boundary. The scale is the fitted lambda or sigma."
    )
    for number in numbers:
        heading(f"Scenario {number}: {published.TITLES[number]}")
        rows = published.rows(result.table, number)
        if number in published.MISSPECIFIED:
            _show(published.beside_printed(rows, number))
        else:
            _show(rows[["bias", "rmse", "coverage"]].unstack(sort=False))
        if args.profile:
            print()
            _show(rows[["profile_coverage"]].unstack(sort=False))
        print("\nIrregular fits")
        endings = rows.xs("x", level=-1)[["boundary", "separated", "failed"]]
        _show(endings.unstack("lambda").swaplevel(axis=1).loc[:, list(published.SCALES)])
    print(f"\nThe figures, and table.csv with Monte Carlo standard errors, are in {folder}.")


def _show(table: "pd.DataFrame") -> None:
    text = table.to_string(float_format="{:.3f}".format)
    print("\n".join(line.rstrip() for line in text.splitlines()))
