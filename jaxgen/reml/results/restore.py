"""Make a fit's problem again from what it stored, for refits, profiles and influence."""

from typing import TYPE_CHECKING

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.reml.covariance.structures import Factored
from jaxgen.reml.estimation.problem import Point, RemlProblem, make_problem
from jaxgen.reml.specification.build import build_model

if TYPE_CHECKING:
    from jaxgen.reml.results.result import Fit


def restore(
    fit: "Fit", *, engine: str = "auto", fits: int = 1, simulating: bool = False, records: bool = True
) -> tuple[RemlProblem, Point]:
    """Return the problem and the estimates as a point of it. The options are those of `make_problem`."""
    for name, part in fit.components.items():
        if part.parameters is not None and name not in fit.structures and name.split("[")[0] not in fit.structures:
            raise InputError(
                f"{name} was fitted with a structure of your own, and a saved fit holds no code. "
                "Fit it again in Python, and use that result."
            )
    held = {name: part.covariance for name, part in fit.components.items() if part.held}
    noise = fit.monte_carlo
    problem = make_problem(
        build_model(fit.inputs),
        engine=engine,
        held=held,
        structures=fit.structures,
        penalty=fit.penalty,
        fits=fits,
        simulating=simulating,
        records=records,
        sampling=noise.sampling if noise else None,
    )
    blocks = []
    for block in problem.blocks:
        part = fit.components[block.name]
        own = Factored(part.factor, None if part.parameters is None else np.asarray(part.parameters.estimate))
        blocks.append(block.nearest(part.covariance) if part.held else own)
    return problem, Point(tuple(blocks), None if fit.variance_curve is None else fit.variance_curve.coefficients)
