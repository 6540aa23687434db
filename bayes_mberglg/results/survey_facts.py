"""What a summary and a table say about a survey's design."""

from collections.abc import Iterator

import numpy as np

from ..design.design import Design
from ..design.sample_design import SampleDesign
from ..design.survey_options import as_names
from ..formula.columns import count

_VISIBLE_BIAS = 0.005
_SCALED = {
    "size": "scaled to sum to the size of each group",
    "effective": "scaled to sum to the effective size of each group",
    "none": "not scaled",
}
_LONELY = {
    "certainty": "no variance",
    "adjust": "the variance about the overall mean",
    "average": "the average variance",
}


def _design_text(sample: SampleDesign) -> str:
    """The units, strata and degrees of freedom."""
    survey = sample.survey
    text = f"{len(sample.strata):,} primary units ({sample.unit_name})"
    if survey.strata:
        strata = "1 stratum" if len(sample.sizes) == 1 else f"{len(sample.sizes):,} strata"
        text += f" in {strata} ({':'.join(as_names(survey.strata))})"
    text += f", {count(sample.df, 'degree')} of freedom"
    if empty := len(sample.strata) - len(np.unique(sample.unit)):
        text += f"; units with no row in use: {empty:,}"
    if lonely := int((sample.sizes == 1).sum()):
        text += f"; strata with one unit: {lonely:,}, given {_LONELY[survey.lonely]}"
    return text


def weights_text(design: Design, sample: SampleDesign, has_effects: bool) -> str:
    """The weights of each level, and how those within groups were scaled."""
    survey = sample.survey
    groups = survey.group_weights or {}
    parts = [f"{survey.weights} for rows"] * bool(survey.weights)
    parts += [f"{name} for {group}" for group, name in groups.items()]
    if not parts or not has_effects:
        return survey.population_text or "equal"
    text = " and ".join(parts) + ", and equal for groups" * (not groups)
    if survey.weights or len(design.groupings) > 1:
        text += f"; those within groups are {_SCALED[survey.scale]} (scale={survey.scale!r})"
    return text


def survey_facts(design: Design, has_effects: bool) -> dict[str, str]:
    """The summary's lines about the design, if there is one."""
    if (sample := design.sample) is None:
        return {}
    facts = {"Survey": _design_text(sample), "Weights": weights_text(design, sample, has_effects)}
    if sample.outside:
        name = sample.survey.subpopulation
        cause = f"outside the subpopulation ({name}) or " * bool(name) + "with a weight of 0"
        facts["Omitted"] = f"{count(sample.outside, 'row')} {cause}, kept in the design"
    return facts


def survey_notes(design: Design, has_effects: bool) -> Iterator[str]:
    """What the weights were taken to mean where that is not plain, and when they leave a bias."""
    if design.sample is None:
        return
    survey = design.sample.survey
    if len(survey.weight_columns) > 1 and survey.conditional:
        yield (
            f"Averages over the population weight each row by {survey.population_text}. If the "
            "inner weights already include the outer ones, use Survey(conditional=False)."
        )
    if not (has_effects and survey.weights):
        return
    if not survey.group_weights and survey.scale != "none":
        yield (
            "Scaling removes any differences between the groups' weights. If groups were sampled "
            "with unequal probabilities, pass their weights as group_weights=."
        )
    codes = max(design.groupings, key=lambda grouping: len(grouping.labels)).codes
    weights = design.sample.row_weights
    size, total, square = (np.bincount(codes, design.trials * weights**k) for k in range(3))
    # The bias of a weighted mean is of the order of the weights' spread over the group's size.
    if np.mean(np.sqrt(np.abs(size * square / total**2 - 1)) / size) > _VISIBLE_BIAS:
        yield (
            "The weights vary within small groups. If they depend on the outcome, some bias "
            "remains, above all in the intercept. Compare the estimates under another scale=."
        )
