"""Example data: ten bundled studies, and the paper's arthritis trial on request."""

from importlib.resources import files

import pandas as pd

from ..errors import DataError, quoted
from .arthritis import load_arthritis

__all__ = ["load", "names"]

_BUNDLED = (
    "cbpp",
    "culcita",
    "diabetic",
    "hannum",
    "immunisation",
    "nhanes",
    "ohio",
    "toenail",
    "verbagg",
    "veteran",
)


def names() -> list[str]:
    """Return the names that `load` accepts."""
    return ["arthritis", *_BUNDLED]


def load(name: str, *, download: bool = False) -> pd.DataFrame:
    """Return a fresh copy of an example data set.

    Parameters
    ----------
    name : str
        `"toenail"`
            1,908 visits of 294 patients: `patient`, `visit`, `month` (as scheduled),
            `actual_month`, `treatment` (1 is terbinafine, 0 itraconazole) and `severe`.
        `"arthritis"`
            5 visits of 38 patients: `Ind`, `y` (1 is good), `Sex` (1 is male), `Age` (1 is
            older), `Treatment` (1 is auranofin) and `Time` (0 at baseline, 1 later).
        `"ohio"`
            4 years of 537 children: `child`, `age` (minus 9), `smoke` (the mother) and `wheeze`.
        `"verbagg"`
            24 answers of 316 people: `person`, `item`, `anger`, `gender`, `btype`, `situ` and
            `response` (Y or N).
        `"cbpp"`
            Counts in 15 herds: `herd`, `period`, and `incidence` out of `size` animals.
        `"culcita"`
            80 corals in 10 blocks: `block`, the guard animals `ttt` (none, crabs, shrimp or both)
            and `predation` by sea stars.
        `"veteran"`
            Survival of 137 patients: `patient`, `days`, `died`, `age`, `karno` and `celltype`.
        `"immunisation"`
            2,159 children (`kid`) of 1,595 mothers (`mom`) in 161 communities (`comm`). The
            outcome is `immun` (Y or N). The covariates are `kid2p` (aged two or more), `mom25p`
            (the mother is 25 or more), `ord` (birth order: 01, 23, 46 or 7p), `ethn`, `momEd`,
            `husEd`, `momWork`, `rural` and `pcInd81` (the community's indigenous share in 1981).
        `"diabetic"`
            Both eyes of 197 patients: `id`, `laser`, `age`, `eye`, `trt` (1 is treated), `risk`,
            `time` (in months) and `status` (1 is loss of vision).
        `"hannum"`
            35 studies of COVID-19 (`study`), in which `events` of `n` patients lost their sense of
            smell.
        `"nhanes"`
            8,591 people in a survey of the United States in 2009 and 2010: `HI_CHOL` (1 is total
            cholesterol over 240 mg/dl), `race` (1 is Hispanic, 2 white, 3 black and 4 other),
            `agecat`, `RIAGENDR` (1 is male and 2 female), the stratum `SDMVSTRA`, the primary
            sampling unit `SDMVPSU` and the sampling weight `WTMEC2YR`.
    download : bool
        Allow fetching the arthritis file, which is not bundled, into the user's cache. It is
        first looked for in the folder named by the environment variable `MBERGLG_DATA`, then in
        that cache. Nothing else uses the network.

    Returns
    -------
    pandas.DataFrame

    Raises
    ------
    DataError
        If the name is unknown, or the arthritis file is absent or is not the expected one.

    Notes
    -----
    `CREDITS.md`, beside the data files, gives their sources and licences.
    """
    if name == "arthritis":
        return load_arthritis(download)
    if name not in _BUNDLED:
        raise DataError(f"There is no data set {name!r}. Choose from {quoted(names(), 20)}.")
    with files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file, dtype={"ord": str})
