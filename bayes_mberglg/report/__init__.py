"""One self-contained HTML page about a fit. Users call it as `fit.report(path)`."""

from .page import write

__all__ = ["write"]
