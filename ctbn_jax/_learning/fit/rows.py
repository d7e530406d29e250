"""The keys of the rows in a fit's tables, for type checkers. Each row is a plain dict."""

from typing import Literal, TypedDict


class Estimate(TypedDict):
    estimate: float
    se: float | None
    low: float | None
    high: float | None
    determined: bool
    status: Literal["determined", "fixed", "unvisited", "boundary", "flat", "unassessed"]


_Jump = TypedDict("_Jump", {"variable": str, "given": dict[str, str], "from": str, "to": str})


class RateRow(_Jump, Estimate):
    pass


class HazardRatioRow(RateRow):
    covariate: str
    level: str | None


class MisclassificationRow(Estimate):
    variable: str
    true: str
    observed: str


class InitialRow(Estimate):
    variable: str
    given: dict[str, str]
    state: str


class ParameterRow(Estimate):
    name: str


class CoefficientRow(Estimate):
    name: str | None
    jumps: list[str]
    conditions: list[str]


class OutcomeRow(Estimate):
    name: str
    number: Literal["mean", "sd", "effect"]
    covariate: str | None
    variable: str
    state: str | None
