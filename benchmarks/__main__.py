"""Print the benchmarks as a Markdown table: `python -m benchmarks [group ...]`."""

import os
import platform
import sys
from importlib import import_module
from importlib.metadata import version

GROUPS = ("likelihood", "fits", "sampling", "scaling", "startup", "analyses")


def main() -> None:
    chosen = sys.argv[1:] or GROUPS
    if unknown := set(chosen) - set(GROUPS):
        sys.exit(f"Unknown groups {sorted(unknown)}. Choose from {GROUPS}.")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "pymc", "nutpie"))
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, {libraries}\n")
    print("| Work | Ours | Beside | Ratio | Target |\n|---|---|---|---|---|")
    for group in chosen:
        for row in import_module(f"benchmarks.{group}").rows():
            print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
