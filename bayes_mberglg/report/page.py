"""Gather a report's sections, and write the page."""

import copy
import platform
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import metadata, resources
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2

from .. import __version__
from .._util.atomic import write_file
from .._util.seeds import Seed, root_seed
from .._util.text import visible
from ..errors import DataError, FitWarning
from ..results.fit import Fit, has_likelihood
from ..results.ml_fit import MLFit
from . import assessment, description, findings, times
from .blocks import Blocks, Picture, TextTable

_SECTIONS: dict[str, Callable[[Fit, int], Blocks]] = {
    "Survival": times.curves,
    "Time without an event": times.summaries,
    "Ratios": findings.ratios,
    "Tests": findings.tests,
    "Predicted risks": findings.predictions,
    "Effects": findings.effects,
    "Heterogeneity": findings.heterogeneity,
    "Estimates": findings.parameters,
    "Checks": assessment.checks,
    "Residuals": assessment.residuals,
    "Clusters": assessment.clusters,
    "Data": description.data,
}
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "formulaic", "matplotlib")
_SAMPLING_LIBRARIES = ("pymc", "pytensor", "nutpie", "arviz")


@dataclass
class _Section:
    title: str
    texts: list[str] = field(default_factory=list)
    tables: list[TextTable] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    omission: str = ""

    def __bool__(self) -> bool:
        return bool(self.texts or self.tables or self.pictures or self.omission)


def _gather(title: str, fit: Fit, seed: int) -> _Section:
    """A section, up to the first part that these data or this fit cannot give."""
    section = _Section(title)
    try:
        for block in _SECTIONS[title](fit, seed):
            if isinstance(block, str):
                section.texts.append(block)
            elif isinstance(block, TextTable):
                section.tables.append(block)
            else:
                section.pictures.append(block)
    except DataError as error:
        section.omission = str(error)
    return section


def _target(path: str | PathLike[str]) -> Path:
    """Refuse a path that cannot be written, before the long work."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise DataError(f"Cannot write {str(path)!r}: its folder does not exist.")
    if target.is_dir():
        raise DataError(f"Cannot write {str(path)!r}: it is a folder. Give a name like fit.html.")
    return target


def write(fit: Fit, path: str | PathLike[str], random_seed: Seed = 0) -> None:
    """Write the page behind `Fit.report`. What its analyses warn of goes on the page."""
    target = _target(path)
    seed = root_seed(random_seed)
    fit = _own_copy(fit)
    with _fit_warnings() as warned:
        summary = fit.summary()
        sections = [_gather(title, fit, seed) for title in _SECTIONS]
    messages = [diagnosis.message for diagnosis in summary.diagnoses] + warned
    page = _template().render(
        summary=summary,
        warnings=list(dict.fromkeys(messages)),
        sections=list(filter(None, sections)),
        versions=_versions(fit),
        seed=seed,
        has_checks=has_likelihood(fit),
    )
    write_file(target, page)


def _own_copy(fit: Fit) -> Fit:
    """A fit that the report may change, as `residuals` adds a group to a posterior's `idata`."""
    if isinstance(fit, MLFit):
        return fit
    from .. import compat

    own: Any = copy.copy(fit)
    own.idata = compat.from_groups(compat.groups(own.idata))
    return own


@contextmanager
def _fit_warnings() -> Iterator[list[str]]:
    """A list that afterwards holds the text of each `FitWarning`. Other warnings pass through."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        yield messages
    for item in caught:
        if issubclass(item.category, FitWarning):
            messages.append(str(item.message))
        else:
            warnings.warn_explicit(item.message, item.category, item.filename, item.lineno)


def _versions(fit: Fit) -> dict[str, str]:
    libraries = _LIBRARIES if isinstance(fit, MLFit) else _LIBRARIES + _SAMPLING_LIBRARIES
    own = {"bayes-mberglg": __version__, "Python": platform.python_version()}
    return own | {name: metadata.version(name) for name in libraries}


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True,
        finalize=visible,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(source)
