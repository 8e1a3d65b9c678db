"""Covariance functions of traits that are curves, selection gradients, and the response of the mean curve.

>>> from jaxgen import covfun
>>> genetic = [[436.0, 522.3, 424.2], [522.3, 808.0, 664.7], [424.2, 664.7, 558.0]]
>>> covfun.fit(genetic, ages=[2, 3, 4]).eigenvalues.round(1).tolist()
[1360.8, 24.5, 1.5]
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
