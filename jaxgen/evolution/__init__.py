"""Evolutionary trajectories with confidence regions, and what a G matrix allows. Pure functions are in `kernels`."""

from jaxgen.evolution import kernels
from jaxgen.evolution.forecast.evolvability import evolvability
from jaxgen.evolution.forecast.measures import Evolvability
from jaxgen.evolution.forecast.observed import PathTest
from jaxgen.evolution.forecast.planning import HalfSibPlan, design_halfsib
from jaxgen.evolution.forecast.result import Trajectory
from jaxgen.evolution.forecast.trajectory import trajectory

__all__ = [
    "Evolvability",
    "HalfSibPlan",
    "PathTest",
    "Trajectory",
    "design_halfsib",
    "evolvability",
    "kernels",
    "trajectory",
]
