"""What `jaxgen covfun` and `jaxgen curves` share: lists of numbers, and the flags that describe selection."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from jaxgen.cli.options.common import Callback, together
from jaxgen.core.errors import InputError
from jaxgen.io.options import ReadOptions

if TYPE_CHECKING:
    from jaxgen.covfun.function.selection_response import Step


class Numbers(click.ParamType):
    """Numbers with commas between them; exactly `count` of them, if that is given."""

    name = "numbers"

    def __init__(self, kind: type = float, count: int | None = None) -> None:
        self._kind, self._count = kind, count

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[float, ...]:
        try:
            numbers = tuple(map(self._kind, value.split(",") if isinstance(value, str) else value))
        except ValueError:
            kind = "whole numbers" if self._kind is int else "numbers"
            self.fail(f"{value!r} is not a list of {kind} with commas between them, such as 2,3,4.", param, ctx)
        if self._count not in (None, len(numbers)):
            self.fail(f"give {self._count} numbers, with a comma between them.", param, ctx)
        return numbers


_SOURCES = {
    "gradient": "Selection as the whole weight on each age: columns age, gradient, and perhaps se and trait.",
    "density": "Selection as a weight per unit of age, between the first age and the last; the same columns.",
    "fitness": "Estimate selection directly: a column of sizes for each age, and a column fitness.",
    "censuses": "Estimate selection from a cohort: columns id, age, size, births.",
}
_flags = together(
    *(click.option(f"--{name}", type=click.Path(), metavar="FILE", help=text) for name, text in _SOURCES.items()),
    click.option("--gradient-order", type=int, metavar="K", help="Smooth a density with K polynomials."),
    click.option("--generations", type=int, metavar="N", help="Generations of selection.  [default: 1]"),
    click.option("--mean", type=Numbers(), metavar="Z1,Z2,...", help="The starting mean at each age of the response."),
)


@dataclass(frozen=True)
class SelectionFlags:
    """What the user said about selection. `source` is the flag that gave `path`."""

    source: str
    path: str
    order: int | None
    generations: int | None
    mean: tuple[float, ...] | None

    def gradient(self, read: ReadOptions) -> "Step":
        from jaxgen.covfun.gradients import estimation

        if self.source == "fitness":
            return estimation.direct_gradient(self.path, read=read)
        if self.source == "censuses":
            return estimation.indirect_gradient(self.path, order=self.order, read=read)
        return estimation.read_gradients(self.path, density=self.source == "density", order=self.order, read=read)


def selection_options(callback: Callback) -> Callback:
    """Add the flags for the response to selection. The command receives them as `selection`, or None."""

    @_flags
    @functools.wraps(callback)
    def with_selection(
        *args: Any, gradient_order: int | None, generations: int | None, mean: tuple[float, ...] | None, **values: Any
    ) -> Any:
        given = {name: path for name in _SOURCES if (path := values.pop(name)) is not None}
        if len(given) > 1 or (not given and (generations is not None or mean is not None)):
            raise InputError("The response needs one of --gradient, --density, --fitness and --censuses.")
        if gradient_order is not None and not given.keys() & {"density", "censuses"}:
            raise InputError("--gradient-order smooths --density or --censuses. Point masses are never smoothed.")
        selection = SelectionFlags(*given.popitem(), gradient_order, generations, mean) if given else None
        return callback(*args, selection=selection, **values)

    return with_selection
