from tests.design.conftest import data

__all__ = ["data"]
