"""R's rules for a formula's terms, where they are not formulaic's."""

import itertools
from collections.abc import Collection, Iterable

from ..errors import DataError
from .algebra import Product

Term = tuple[int, ...]
# The operators of the algebra, from the loosest to the tightest.
_LEVELS = (("+", "-"), ("*", "/"), ("%in%",), (":",))


def expand(pieces: list[str]) -> list[Term]:
    """The terms that R makes of some algebra. The intercept has no variable.

    Unlike in formulaic, `b %in% a` adds no term `a`, and a 0 or -1 counts inside brackets too.
    """
    expansion = _RTerms(pieces)
    terms = expansion.sum(positive=True)
    return [()] * expansion.intercept + terms


def _unique(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[int], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return list(found.values())


def _combine(operator: str, left: list[Term], right: list[Term]) -> list[Term]:
    if not (left and right):
        raise DataError(f"{operator} needs a variable on each side. Put arithmetic inside I(...)")
    if operator == "/":
        return _unique(left + [sum(left, ()) + term for term in right])
    if operator == "%in%":
        return _unique(sum(right, ()) + term for term in left)
    crossed = [a + b for a in left for b in right]
    return _unique(crossed if operator == ":" else left + right + crossed)


class _RTerms:
    """Recursive descent over algebra whose syntax has been checked."""

    def __init__(self, pieces: list[str]) -> None:
        self.pieces = ["", *reversed(pieces)]
        self.intercept = True

    def sum(self, positive: bool) -> list[Term]:
        terms: list[Term] = []
        while self.pieces[-1] not in ("", ")"):
            adds = True
            while self.pieces[-1] in _LEVELS[0]:
                adds ^= self.pieces.pop() == "-"
            found = self.product(1, positive == adds)
            if adds:
                terms += found
            else:
                gone = set(map(frozenset, found))
                terms = [term for term in terms if frozenset(term) not in gone]
        return _unique(terms)

    def product(self, level: int, positive: bool) -> list[Term]:
        if level == len(_LEVELS):
            return self.power(positive)
        terms = self.product(level + 1, positive)
        while self.pieces[-1] in _LEVELS[level]:
            terms = _combine(self.pieces.pop(), terms, self.product(level + 1, positive))
        return terms

    def power(self, positive: bool) -> list[Term]:
        piece = self.pieces.pop()
        base = []
        if piece == "(":
            base = self.sum(positive)
            self.pieces.pop()
        elif piece in ("0", "1"):
            self.intercept = (piece == "1") == positive
        elif piece[:1] == "v":
            base = [(int(piece[1:]),)]
        else:
            raise DataError(f"{piece} is out of place. Put arithmetic inside I(...)")
        terms = base
        if self.pieces[-1] in ("^", "**"):
            self.pieces.pop()
            for _ in range(int(self.pieces.pop()) - 1):
                terms = _combine(":", terms, base)
        return terms


def products_in_r(terms: Iterable[Term], factors: Collection[int]) -> list[Product]:
    """How R codes each term: a factor has contrasts if an earlier term holds the rest of it."""
    terms = list(terms)
    earlier: list[set[int]] = [set()]
    needs_constant = () not in terms
    products = []
    for term in terms:
        reduced = {i: i in factors and any(set(term) - {i} <= e for e in earlier) for i in term}
        if needs_constant and (own := [i for i in term if i in factors]):
            reduced[min(own)] = False
            needs_constant = False
        products.append(tuple(reduced.items()))
        earlier.append(set(term))
    return products


def span(products: Iterable[Product], factors: Collection[int]) -> set[frozenset[int]]:
    """The independent pieces of some columns. A factor without contrasts includes a constant."""
    return {
        frozenset(itertools.chain(*choice))
        for product in products
        for choice in itertools.product(
            *([(i,), ()] if i in factors and not reduced else [(i,)] for i, reduced in product)
        )
    }
