"""Splits a long list of cases between the everyday tests and the slow ones."""

import pytest


def slow_except(names, *everyday):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in everyday)) for name in names]
