"""A link and a random-effect law. Every law is a special case of b ~ GLG(0, σ, λ)."""

from dataclasses import dataclass

import numpy as np

from ..errors import check_choice

LINKS = ("cloglog", "probit", "logit")
CLOGLOG, PROBIT, LOGIT = range(3)

# The parameters of each law, and the matrix that takes them to (σ, λ).
_LAWS = {
    "loggamma": (("lambda",), np.array([[1.0], [1.0]])),
    "normal": (("sigma",), np.array([[1.0], [0.0]])),
    "glg": (("sigma", "lambda"), np.eye(2)),
    "none": ((), np.zeros((2, 0))),
}
LAWS = tuple(_LAWS)


@dataclass(frozen=True)
class Family:
    """The model apart from its data. A parameter vector θ is β, then `law_names`."""

    link: str = "cloglog"
    random_effect: str = "loggamma"
    integration: str = "exact"

    def __post_init__(self) -> None:
        check_choice("link", self.link, LINKS)
        check_choice("random_effect", self.random_effect, LAWS)
        check_choice("integration", self.integration, ("exact", "laplace"))
        if self.integration == "laplace" and self.random_effect != "normal":
            raise ValueError(
                "integration='laplace' reproduces lme4 and needs random_effect='normal', "
                f"not {self.random_effect!r}."
            )

    @property
    def link_code(self) -> int:
        """The link as compiled code knows it."""
        return LINKS.index(self.link)

    @property
    def law_names(self) -> tuple[str, ...]:
        """The law's parameters. The first, if there is one, is a scale and is never negative."""
        return _LAWS[self.random_effect][0]

    @property
    def law_matrix(self) -> np.ndarray:
        """The (2, len(law_names)) matrix that takes the law's parameters to (σ, λ)."""
        return _LAWS[self.random_effect][1]

    @property
    def is_mberglg(self) -> bool:
        """Whether this is the paper's model, which has closed forms and its own kernel."""
        return self.link == "cloglog" and self.random_effect == "loggamma"

    @property
    def label(self) -> str:
        """A description for summaries."""
        law = {
            "loggamma": "log-gamma random intercept",
            "normal": "normal random intercept",
            "glg": "free GLG random intercept",
            "none": "no random effect",
        }[self.random_effect]
        text = f"{self.link} link, {law}"
        return f"MBerGLG ({text})" if self.is_mberglg else text
