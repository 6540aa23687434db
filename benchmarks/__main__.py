"""Print benchmarks as a Markdown table: `python -m benchmarks [NAME ...]`."""

import argparse
import os
import platform
from importlib.metadata import version

from . import (
    analyses,
    fits,
    likelihood,
    reporting,
    sampling,
    scaling,
    slow_cases,
    small_trials,
    startup,
    surveys,
)

USUAL = {
    "intercept": fits.one_intercept,
    "nested": fits.nested,
    "slope": fits.slope,
    "slopes": fits.two_slopes,
    "crossed": fits.crossed,
    "crossed-slopes": fits.crossed_slopes,
    "crossed-large": fits.crossed_large,
    "maximal": fits.maximal,
    "crossed-huge": fits.crossed_huge,
    "million": fits.million,
    "nuts-intercept": sampling.one_intercept,
    "nuts-own-model": sampling.own_model,
    "nuts-maximal": sampling.maximal,
    "nuts-nested": sampling.nested,
    "nuts-crossed": sampling.crossed,
    "reml": small_trials.timings,
    "survey": surveys.timings,
    "reporting": reporting.timings,
    "slow-cases": slow_cases.rows,
    "scaling": scaling.rows,
    "first-run": startup.first_runs,
    "no-avx512": startup.without_avx512,
}
EXTRA = {
    "likelihood": likelihood.rows,
    "glmer": fits.beside_glmer,
    "nuts-paper": sampling.paper_model,
    "startup": startup.command_line,
    "analyses": analyses.rows,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Time the package.")
    usage = f"By default: {', '.join(USUAL)}. Also: {', '.join(EXTRA)}, or all."
    parser.add_argument("names", nargs="*", metavar="NAME", help=usage)
    names, every = parser.parse_args().names or USUAL, USUAL | EXTRA
    if unknown := set(names) - {*every, "all"}:
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}. {usage}")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "pymc", "nutpie"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {libraries}\n")
    print("| Work | Ours | Beside | Ratio | Target | Log-likelihood: ours, the peer's |")
    print("|---|---|---|---|---|---|")
    for name in every if "all" in names else names:
        for row in every[name]():
            print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
