"""A link and a random-effect distribution, which is always a special case of b ~ GLG(0, σ, λ)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import check_choice
from .links import LINKS, Link

# The parameters of each distribution, and the matrix that takes them to (σ, λ).
_RANDOM_EFFECTS = {
    "loggamma": (("lambda",), np.array([[1.0], [1.0]])),
    "normal": (("sigma",), np.array([[1.0], [0.0]])),
    "glg": (("sigma", "lambda"), np.eye(2)),
    "none": ((), np.zeros((2, 0))),
}
RANDOM_EFFECTS = tuple(_RANDOM_EFFECTS)


@dataclass(frozen=True)
class Family:
    """The model apart from its data. A parameter vector θ is β, then `intercept_names`."""

    link_name: str = "cloglog"
    random_effect: str = "loggamma"
    integration: str = "exact"

    def __post_init__(self) -> None:
        check_choice("link", self.link_name, tuple(LINKS))
        check_choice("random_effect", self.random_effect, RANDOM_EFFECTS)
        check_choice("integration", self.integration, ("exact", "laplace"))
        if self.integration == "laplace" and self.random_effect != "normal":
            raise ValueError(
                "integration='laplace' reproduces lme4 and needs random_effect='normal', "
                f"not {self.random_effect!r}."
            )

    @property
    def link(self) -> Link:
        """The link's mathematics and words."""
        return LINKS[self.link_name]

    def with_effect(self, random_effect: str) -> "Family":
        """The same link with another distribution of the intercept, integrated exactly."""
        return Family(self.link_name, random_effect)

    @property
    def intercept_names(self) -> tuple[str, ...]:
        """The names of b's parameters. The first, if any, is a scale and is never negative."""
        return _RANDOM_EFFECTS[self.random_effect][0]

    @property
    def to_sigma_lam(self) -> np.ndarray:
        """The (2, len(intercept_names)) matrix that takes the parameters of b to (σ, λ)."""
        return _RANDOM_EFFECTS[self.random_effect][1]

    def b_params(self, sigma: ArrayLike, lam: ArrayLike) -> np.ndarray:
        """The values of `intercept_names` at this σ and λ, along a new last axis."""
        return np.stack([sigma, lam], axis=-1)[..., : len(self.intercept_names)]

    @property
    def is_mberglg(self) -> bool:
        """Whether this is the paper's model, which has closed forms and its own kernel."""
        return self.link_name == "cloglog" and self.random_effect == "loggamma"

    @property
    def label(self) -> str:
        """A description for summaries."""
        effect = {
            "loggamma": "log-gamma random intercept",
            "normal": "normal random intercept",
            "glg": "free GLG random intercept",
            "none": "no random effect",
        }[self.random_effect]
        text = f"{self.link_name} link, {effect}"
        return f"MBerGLG ({text})" if self.is_mberglg else text
