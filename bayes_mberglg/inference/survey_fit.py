"""The fit to a complex sample, with what it refuses and what makes its design doubtful."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.family import Family
from ..core.grouping import level_values
from ..core.layout import Layout
from ..design.design import Design
from ..design.sample_design import SampleDesign
from ..errors import DataError, Diagnosis, quoted
from ..formula import columns
from .intervals.degrees import Degrees
from .intervals.wald import Covariance, suits_logarithm
from .ml.maximum import METHODS, maximise
from .ml.objective import Objective
from .ml.optimum import Optimum
from .ml.pseudo_likelihood import PseudoLikelihood

_FEWEST_DF = 8  # below this, the National Center for Health Statistics reviews an estimate
_OTHER_METHODS = ("method='penalised'", "method='profile'", "sample()")
_REASONS = {
    "reml": "The design's degrees of freedom already allow for few units.",
    "penalised": "The design's errors would be far too small for a coefficient that a penalty "
    "holds. Under separation, drop or merge the term.",
}


def check_not_survey(design: Design, what: str) -> None:
    """Refuse what needs a true likelihood."""
    if design.sample is not None:
        raise DataError(
            f"{what} needs a likelihood, and a survey's weights give only a pseudo-likelihood, "
            "whose posterior would have the wrong spread. Use fit(). Or leave out survey=, put "
            "the design's variables in the formula, and poststratify with means(data=, weights=)."
        )


def fit_survey(design: Design, family: Family, method: str) -> Optimum:
    """The estimate. Its `cov` is the design's, and its `llf` has the weights as they were given."""
    sample = design.sample
    assert sample is not None
    if method != "ml":
        reason = _REASONS[METHODS[method].name]
        raise DataError(f"A survey has no method={method!r}. {reason} Leave out method=.")
    if family.integration != "exact":
        raise DataError(
            "Laplace's approximation is poor for weighted groups, so a survey needs "
            "integration='exact'. Leave out integration=."
        )
    optimum = maximise(design, family, objective=PseudoLikelihood, progressbar=True)
    doubts = (*_few_units(sample), *_in_one_unit(design, sample))
    return replace(
        optimum,
        objective=Objective,  # a profile needs no covariance, and a saved fit's method is ML
        llf=optimum.llf * sample.divisor,
        integration_error=optimum.integration_error * sample.divisor,
        diagnoses=(*map(_with_remedies, optimum.diagnoses), *doubts),
    )


def design_covariance(layout: Layout, optimum: Optimum, sample: SampleDesign) -> Covariance:
    """That of `fit_survey`. A scale's interval covers better on the log scale."""
    degrees = Degrees(optimum, len(layout.terms), float(sample.df), are_design=True)
    is_clear = suits_logarithm(optimum.theta, np.sqrt(np.diag(optimum.cov)))
    logged = np.equal(layout.kinds, "scale") & is_clear
    return Covariance(optimum.cov, optimum.estimate_cov, degrees, "design-based", logged)


def _with_remedies(diagnosis: Diagnosis) -> Diagnosis:
    if not any(call in diagnosis.message for call in _OTHER_METHODS):
        return diagnosis
    remark = "A survey allows no penalty, profile or sampling, so only the model can change."
    return replace(diagnosis, message=f"{diagnosis.message} {remark}")


def _few_units(sample: SampleDesign) -> Iterator[Diagnosis]:
    if sample.df < _FEWEST_DF:
        message = (
            f"Few units: the design has only {columns.count(sample.df, 'degree')} of freedom, so "
            "its standard errors are unstable and often too small. Check psu= and strata=, or "
            "widen the subpopulation."
        )
        yield Diagnosis("few_units", message)


def _in_one_unit(design: Design, sample: SampleDesign) -> Iterator[Diagnosis]:
    """A class of rows that is fitted exactly within one unit shows no variance between units."""
    classes = {
        name: columns.factorize(columns.column(design.frame, name))[0]
        for name in design.covariates
        if name in design.levels or design.frame[name][:100].nunique() <= 2
    }
    for name, codes in classes.items():
        if name not in design.levels and codes.max() > 1:
            continue
        codes = codes - codes.min()
        owner = level_values(codes, sample.unit, codes.max() + 1)
        is_alone = np.bincount(codes, owner[codes] != sample.unit) == 0
        if is_alone.any():
            values = columns.column(design.frame, name)[is_alone[codes]].unique()
            message = (
                f"One unit: where {name!r} is {quoted(sorted(values, key=str))}, the rows lie in a "
                "single primary unit, so comparisons with them have standard errors that are too "
                "small. Merge such a level with another, or drop the term."
            )
            terms = tuple(column.name for column in design.columns if name in column.reads)
            yield Diagnosis("one_unit", message, terms)
