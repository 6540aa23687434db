"""What the user should know about a design that can be fitted all the same."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from ..errors import Diagnosis, quoted
from ..formula import marginality, values
from ..formula.variables import in_formula
from ..formula.vocabulary.factors import NumberedBase
from .encoding.encoder import Encoder
from .encoding.predictors import Predictors


def about(encoder: Encoder) -> list[Diagnosis]:
    """Notes on labels that look alike, and on terms that R would read otherwise."""
    levels = [pair for grouper in encoder.groupers for pair in grouper.levels.items()]
    groups = {name: values.tolist() for name, values in levels if values.dtype.kind == "O"}
    notes = [
        n for name, labels in (encoder.levels | groups).items() for n in _similar(name, labels)
    ]
    for predictors in encoder.all_predictors:
        notes += [Diagnosis("differs_from_r", text) for text in _differences(predictors)]
    return list(dict.fromkeys(notes))


def on_summaries(encoder: Encoder) -> str:
    """A sentence for the note on dropped rows, if leaving them out changes a term."""
    labels = dict.fromkeys(v.label for v in encoder.variables if v.summarises)
    if not labels:
        return ""
    return f" The other rows alone define {quoted(labels)}, for which R would use all of them."


def _similar(name: str, labels: Any) -> Iterator[Diagnosis]:
    """A note if some labels differ only by case or spaces, or a number has a twin in text."""
    plain = {label: label.strip().casefold() for label in labels if isinstance(label, str)}
    uses = Counter(plain.values())
    if len(uses) < len(plain):
        alike = sorted((text for text in plain if uses[plain[text]] > 1), key=plain.__getitem__)
        yield Diagnosis(
            "similar_labels",
            f"{name!r} has labels that differ only by spaces or case ({quoted(alike)}), and they "
            "were kept apart. If they are the same, use .str.strip().str.lower() on the column.",
        )
    others = {values.loosely(label): label for label in labels if not isinstance(label, str)}
    if others and (twins := [text for text in plain if values.loosely(text) in others]):
        yield Diagnosis(
            "similar_labels",
            f"{name!r} mixes numbers and text, and labels such as {twins[0]!r} and "
            f"{others[values.loosely(twins[0])]!r} were kept apart. If they are the same, use "
            "pd.to_numeric on the column.",
        )


def _differences(predictors: Predictors) -> Iterator[str]:
    variables = predictors.variables
    factors = {i for i, v in variables.items() if v.levels is not None}
    logical = {i for i, v in variables.items() if v.is_logical}
    terms = predictors.expanded
    if factors or logical:
        ours = marginality.span(predictors.products, factors)
        in_r = marginality.products_in_r(terms, factors | logical)
        theirs = marginality.span(in_r, factors | logical)
        for product in in_r:
            label = ":".join(variables[i].label for i, _ in product)
            full = [variables[i].label for i, reduced in product if i in logical and not reduced]
            if full and marginality.span([product], factors | logical) - ours:
                name = in_formula(full[0])
                yield (
                    f"In {label!r}, {name} counts as 0 or 1. R takes it as a factor, and so fits a "
                    f"coefficient for false as well. For R's model write C({name}). To keep this "
                    f"one without the warning, write as.numeric({name})."
                )
        if lacking := sorted(sorted(piece) for piece in ours - theirs):
            label = ":".join(variables[i].label for i in lacking[0]) or "1"
            yield (
                f"Every level in an interaction has its own coefficient here, so the model "
                f"includes {label!r}, which R would leave out of this formula. Add that term, and "
                "both agree."
            )
    for variable in variables.values():
        given = variable.contrasts
        levels = variable.levels or ()
        if (
            isinstance(given, NumberedBase)
            and given.base is None
            and len(levels) == given.size
            and given.size in levels[1:]
        ):
            yield (
                f"In {variable.label}, {given.size} is the reference level. R reads it as the "
                f"number of levels. For R's contrasts write Treatment({levels[0]!r}), and "
                f"for these Treatment({given.size})."
            )
