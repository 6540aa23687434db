"""What the paper prints. These values are only ever shown beside ours."""

from dataclasses import dataclass
from math import nan

CITATION = (
    'Fabio, Barros, Villegas and Carrasco, "A novel multivariate regression model for unbalanced '
    'binary data: a strong conjugacy under random effect approach".'
)
FORMULAS = {
    "arthritis": "y ~ Sex + Age + Treatment + Time + (1 | Ind)",
    "toenail": "severe ~ treatment * month + (1 | patient)",
}
STUDIES = tuple(FORMULAS)


@dataclass(frozen=True)
class PrintedColumn:
    """One model in one table, with β in the formula's order and then λ or σ.

    `integration` is what gives the printed values. `difference` explains where ours depart.
    """

    integration: str
    estimates: tuple[float, ...]
    errors: tuple[float, ...]
    aic: float
    difference: str


_SIGMA = "The row that the paper calls lambda is sigma."
_LAPLACE = (
    "The printed values follow lme4's Laplace approximation, so this AIC cannot be ranked against "
    f"an exact one. They agree with ours but for the last digit. {_SIGMA}"
)

COLUMNS = {
    "arthritis": {
        "MBerGLG": PrintedColumn(
            "exact",
            (-0.180, 0.654, 0.116, 1.276, -0.159, 0.815),
            (0.604, 0.486, 0.419, 0.460, 0.304, nan),
            187.97,
            "The printed AIC is slightly above the one that the printed estimates give. The table "
            "comes from 38 patients with 5 visits, although the text speaks of 51 with 4.",
        ),
        "normal probit": PrintedColumn(
            "laplace",
            (-0.1499, 0.7133, 0.1210, 1.5266, -0.1600, 0.9695),
            (0.6256, 0.5139, 0.4336, 0.5005, 0.3165, nan),
            188.20,
            _LAPLACE,
        ),
        "normal cloglog": PrintedColumn(
            "laplace",
            (-0.675, 0.899, 0.095, 1.856, -0.154, 1.161),
            (0.662, 0.563, 0.423, 0.519, 0.315, nan),
            189.60,
            _LAPLACE,
        ),
    },
    "toenail": {
        "MBerGLG": PrintedColumn(
            "exact",
            (0.930, -0.057, -0.290, -0.108, 2.495),
            (0.733, 0.450, 0.032, 0.050, 0.167),
            1238.9,
            "The printed intercept and its standard error do not belong to the maximum; the "
            "authors' own R package finds ours. Time is the scheduled month of the visit, and the "
            "table comes from 294 patients, although the text speaks of 394.",
        ),
        "normal probit": PrintedColumn(
            "exact",
            (-0.919, -0.079, -0.196, -0.077, 2.120),
            (0.229, 0.308, 0.021, 0.033, nan),
            1281.9,
            f"This is the one normal column whose printed values are the exact fit. {_SIGMA}",
        ),
        "normal cloglog": PrintedColumn(
            "laplace",
            (-2.020, -0.133, -0.343, -0.125, 3.357),
            (0.424, 0.503, 0.040, 0.060, nan),
            1255.3,
            _LAPLACE,
        ),
    },
}
