"""The models that are timed, as formulas that this package and its peers all read."""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import bayes_mberglg as mb

from .common import COVARIATES, TOENAIL, TRUTH

_VERBAGG = "response ~ anger + gender + btype + situ + "
_SIMULATED_TERMS = {
    "intercept": "(1 | id)",
    "nested": "(1 | id) + (1 | site)",
    "three nested": "(1 | id) + (1 | site) + (1 | region)",
    "slope": "(1 + x0 | id)",
    "crossed": "(1 | person) + (1 | item)",
}


class Case(NamedTuple):
    """A formula and its data, whose outcome is 0 or 1."""

    name: str
    formula: str
    data: pd.DataFrame

    def model(self, link: str = "logit") -> mb.Model:
        """The model with normal effects."""
        return mb.Model(self.formula, self.data, link=link, random_effect="normal")

    def fit(self, link: str = "logit", integration: str = "exact") -> Any:
        """The whole ML fit, from the formula to the standard errors."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Boundary fit")
            return self.model(link).fit(integration=integration)


def toenail(terms: str = "(1 | patient)") -> Case:
    formula = TOENAIL.replace("(1 | patient)", terms)
    return Case(f"Toenail, {_code(terms)}", formula, mb.datasets.load("toenail"))


def verbagg(terms: str) -> Case:
    data = mb.datasets.load("verbagg")
    data["response"] = (data["response"] == "Y").astype(int)
    return Case(f"Verbagg, {_code(terms)}", _VERBAGG + terms, data)


def immunisation() -> Case:
    data, terms = mb.datasets.load("immunisation"), "(1 | comm) + (1 | mom)"
    data["immun"] = (data["immun"] == "Y").astype(int)
    fixed = "kid2p + mom25p + ord + ethn + momEd + husEd + momWork + rural + pcInd81"
    return Case(f"Immunisation, {_code(terms)}", f"immun ~ {fixed} + {terms}", data)


def maximal() -> list[Case]:
    """Two simulated experiments, and a real one if MBERGLG_DATA names the folder that holds it."""
    terms = "1 + a + b + ab"  # glmm takes no interaction in a random term
    formula, found = f"y ~ {terms} + ({terms} | subj) + ({terms} | item)", []
    for subjects in 24, 48:
        path = Path(__file__).parents[1] / "tests" / "faults" / f"maximal-{subjects}x32.csv"
        data = pd.read_csv(path, dtype={"subj": str, "item": str}).eval("ab = a * b")
        found.append(Case(f"Maximal, {subjects} × 32", formula, data))
    return [*found, *filter(None, [pronouns()])]


def pronouns() -> Case | None:
    if not (path := Path(os.environ.get("MBERGLG_DATA", "."), "pronouns.csv")).exists():
        return None
    formula = "M_Acc ~ Pronoun + (1 + Pronoun | SubjID) + (1 + Pronoun | Name)"
    return Case("Maximal, pronouns", formula, pd.read_csv(path))


def unequal_clusters() -> Case:
    """60 clusters of 2 to 120 rows, with three continuous covariates and three binary ones."""
    rng = np.random.default_rng(1)
    cluster = np.repeat(np.arange(60), np.rint(np.geomspace(2, 120, 60)).astype(int))
    X = rng.normal(size=(len(cluster), 6))
    X[:, 3:] = X[:, 3:] > 0
    eta = -0.5 + X @ np.linspace(-0.5, 0.5, 6) + rng.normal(0, 0.5, 60)[cluster]
    data = pd.DataFrame(X, columns=COVARIATES[:6])
    formula = f"y ~ {' + '.join(data)} + (1 | id)"
    data = data.assign(id=cluster, y=rng.binomial(1, special.expit(eta)))
    return Case("60 clusters of 2 to 120 rows", formula, data)


def logistic(rows: int, structure: str) -> Case:
    """Data from a logit model with ten continuous covariates and normal effects.

    Clusters have five rows, sites twenty clusters, and regions ten sites. Crossed rows fall at
    random among 2,000 persons and 500 items.
    """
    rng = np.random.default_rng(1)
    X, cluster = rng.normal(size=(rows, len(COVARIATES))), np.arange(rows) // 5
    groups = {"id": cluster}
    if structure == "nested":
        groups["site"] = cluster // 20
    elif structure == "three nested":
        groups |= {"site": cluster // 20, "region": cluster // 200}
    elif structure == "crossed":
        groups = {"person": rng.integers(2_000, size=rows), "item": rng.integers(500, size=rows)}
    eta = TRUTH[0] + X @ TRUTH[1:-1]
    for codes, sd in zip(groups.values(), (1.0, 0.5, 0.3), strict=False):
        eta += rng.normal(0, sd, codes.max() + 1)[codes]
    if structure == "slope":
        eta += X[:, 0] * rng.normal(0, 0.5, cluster.max() + 1)[cluster]
    y = rng.binomial(1, special.expit(eta))
    data, terms = (
        pd.DataFrame(X, columns=COVARIATES).assign(y=y, **groups),
        _SIMULATED_TERMS[structure],
    )
    return Case(f"{rows:,} rows, {_code(terms)}", f"y ~ {' + '.join([*COVARIATES, terms])}", data)


def crossed(
    rows: int, persons: int, items: int, sds: tuple[float, float] = (1.0, 0.5), seed: int = 1
) -> Case:
    """Two crossed intercepts and three covariates. The rows fall at random among the levels."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 3))
    person, item = rng.integers(persons, size=rows), rng.integers(items, size=rows)
    eta = -0.5 + X @ [0.5, -0.3, 0.2]
    eta += rng.normal(0, sds[0], persons)[person] + rng.normal(0, sds[1], items)[item]
    data = pd.DataFrame(X, columns=["x0", "x1", "x2"])
    data = data.assign(y=rng.binomial(1, special.expit(eta)), person=person, item=item)
    name = f"Crossed, {rows:,} rows with {persons:,} × {items:,} levels"
    return Case(name, "y ~ x0 + x1 + x2 + (1 | person) + (1 | item)", data)


def _code(terms: str) -> str:
    """Random terms as code in a cell of a Markdown table."""
    return "`" + terms.replace("|", r"\|") + "`"
