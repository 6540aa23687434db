"""What a user says about a complex sample."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ..errors import DataError, advising, check_choice, check_flag

SCALES = ("size", "effective", "none")
LONELY = ("raise", "certainty", "adjust", "average")
_FROM_R_AND_STATA = {
    "ids": "Name the primary units with psu=.",
    "id": "Name the primary units with psu=.",
    "nest": "Units are always read as nested in their strata.",
    "fpc": "Units are taken as drawn with replacement, which overstates the errors if anything.",
    "data": "Pass the table to Model(formula, data, survey=...).",
    "pweight": "Use weights=.",
    "subpop": "Use subpopulation=.",
    "singleunit": "Use lonely=.",
}


@dataclass(frozen=True)
class Survey:
    """The columns that describe a complex sample, for `Model(..., survey=)`.

    Parameters
    ----------
    weights : str, optional
        Each row's sampling weight. With random terms it is the weight within the row's group.
    group_weights : dict, optional
        For each grouping that was sampled, the column of its levels' weights, as in
        `{"school": "school_weight"}`. That of an inner grouping is the weight within its parent.
    strata, psu : str or list of str, optional
        The strata, and the primary sampling units, whose labels may restart in each stratum. By
        default the units are the outermost groups, or without any the rows or subjects.
    scale : {"size", "effective", "none"}
        With random terms, the weights within each group are scaled to sum to its size, or to its
        effective size (Σw)² / Σw², or are left as they are.
    subpopulation : str, optional
        A true/false column that picks the rows to fit. The others still count in the design.
    lonely : {"raise", "certainty", "adjust", "average"}
        A stratum with one unit is refused, adds no variance, is centred at the overall mean, or
        adds the average of the other strata. The last three are those of R's `survey.lonely.psu`.
    conditional : bool
        False says that each weight already includes those of the groups around it. That changes
        averages over the population, and the estimates only under `scale="none"`.
    """

    weights: str | None = None
    group_weights: Mapping[str, str] | None = None
    strata: str | Sequence[str] | None = None
    psu: str | Sequence[str] | None = None
    scale: str = "size"
    _: KW_ONLY
    subpopulation: str | None = None
    lonely: str = "raise"
    conditional: bool = True

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, SCALES)
        check_choice("lonely", self.lonely, LONELY)
        check_flag("conditional", self.conditional)
        if not isinstance(self.group_weights, Mapping | None):
            raise DataError(
                "group_weights= maps each grouping to the column of its weights, as in "
                f"{{'school': 'school_weight'}}, and cannot be {_shown(self.group_weights)}."
            )
        vars(self)["group_weights"] = dict(self.group_weights or {}) or None
        for argument in "strata", "psu":
            if isinstance(names := getattr(self, argument), list):
                vars(self)[argument] = tuple(names)
        named = {
            "weights": [self.weights],
            "group_weights": (self.group_weights or {}).values(),
            "strata": as_names(self.strata),
            "psu": as_names(self.psu),
            "subpopulation": [self.subpopulation],
        }
        for argument, values in named.items():
            for value in values:
                if not isinstance(value, str | None):
                    raise DataError(
                        f"{argument}= takes the name of a column, not {_shown(value)}. Put the "
                        "values in a column of the data."
                    )

    @property
    def weight_columns(self) -> list[str]:
        """The columns of the rows' weights and of the groups'."""
        return [name for name in (self.weights, *(self.group_weights or {}).values()) if name]

    @property
    def columns(self) -> list[str]:
        """Every column that it reads."""
        labels = (*as_names(self.strata), *as_names(self.psu), *as_names(self.subpopulation))
        return [*self.weight_columns, *labels]

    @property
    def population_text(self) -> str:
        """What says how many people a row stands for, or nothing if all stand for as many."""
        names = self.weight_columns
        if not self.conditional and len(names) > 1:
            return self.weights or "the innermost groups' weights"
        return " times ".join(names)


Survey.__init__ = advising(_FROM_R_AND_STATA)(Survey.__init__)  # type: ignore[method-assign]


def as_names(names: Any) -> tuple[str, ...]:
    """No name, one or several."""
    if names is None:
        return ()
    return names if isinstance(names, tuple) else (names,)


def _shown(value: Any) -> str:
    return repr(value) if isinstance(value, str | int | float) else f"a {type(value).__name__}"
