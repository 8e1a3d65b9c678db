from . import kernels as kernels
from .forecast.evolvability import evolvability as evolvability
from .forecast.measures import Evolvability as Evolvability
from .forecast.observed import PathTest as PathTest
from .forecast.planning import HalfSibPlan as HalfSibPlan, design_halfsib as design_halfsib
from .forecast.result import Trajectory as Trajectory
from .forecast.trajectory import trajectory as trajectory
