"""Evolutionary trajectories with confidence regions, and what a G matrix allows. Pure functions are in `kernels`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
