"""Run notebooks from the top and store their outputs: all of them, or those named."""

import argparse
import os
import sys
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbformat import NotebookNode

SECONDS_PER_CELL = 900
# What a fresh installation says once on stderr. Anything else there counts as a warning.
FIRST_USE_NOTICES = ("bayes-mberglg: compiling", "Matplotlib is building the font cache")
# Under another backend, such as the "agg" that servers often set, no figure would be stored.
INLINE_FIGURES = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}


class NotebookWarningError(RuntimeError):
    """A cell wrote to stderr."""


def execute(path: Path) -> NotebookNode:
    """Return the notebook as run by this interpreter. An error or a warning in a cell raises."""
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, "python3" is this interpreter and not a kernel of the user's.
    kernel = AsyncKernelManager(
        kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), transport_encryption="auto"
    )
    NotebookClient(
        notebook,
        km=kernel,
        timeout=SECONDS_PER_CELL,
        record_timing=False,
        store_widget_state=False,
        coalesce_streams=True,
    ).execute(cleanup_kc=True, env=os.environ | INLINE_FIGURES)

    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if not _is_notice(output, path)]
    notebook.metadata = nbformat.from_dict(
        {
            "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
            "language_info": {"name": "python", "pygments_lexer": "ipython3"},
        }
    )
    return notebook


def _is_notice(output: NotebookNode, path: Path) -> bool:
    """Whether an output is a first-use notice. Any other text on stderr raises."""
    if output.get("name") != "stderr":
        return False
    for line in output.text.splitlines():
        if line.strip() and not any(notice in line for notice in FIRST_USE_NOTICES):
            raise NotebookWarningError(f"{path.name} wrote to stderr:\n{output.text}")
    return True


def main() -> None:
    """Rewrite each notebook once it has run cleanly."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, metavar="NOTEBOOK")
    paths = parser.parse_args().paths or sorted(Path(__file__).parent.glob("*.ipynb"))
    if sys.version_info < (3, 12):
        parser.error("The notebooks use PyMC 6, which needs Python 3.12 or newer.")
    for path in paths:
        print(f"Running {path.name}", flush=True)
        nbformat.write(execute(path), path)


if __name__ == "__main__":
    main()
