"""The largest fits: a million animals, and a deep pedigree whose sires and herd-years fill the factor in."""

from collections.abc import Iterator

from bench.harness import Row
from bench.recipes import deep_with_herds, ten_generations
from bench.whole_fits import whole_fit
from jaxgen.reml.engines.assembly import make_layout
from jaxgen.reml.specification.build import build_model
from jaxgen.reml.specification.inputs import read_inputs

GENERATIONS = 25
HERDS = "y ~ C(herd_year) + genetic(animal)"


def measure(quick: bool) -> Iterator[Row]:
    animals = 20_000 if quick else 1_000_000
    ours, tenth = (
        whole_fit("y1 ~ C(generation) + genetic(animal)", data=records, pedigree=pedigree)
        for records, pedigree in (ten_generations(size, 1) for size in (animals, animals // 10))
    )
    baseline = f"{animals // 10:,} animals: {tenth}"
    yield Row(f"{animals:,} animals, one trait", str(ours), baseline, "900 s, 16 GiB", ours.within(900, 16))

    records, pedigree = deep_with_herds(animals // 20 if not quick else 5000, GENERATIONS)
    ours = whole_fit(HERDS, data=records, pedigree=pedigree)
    plain = whole_fit("y ~ genetic(animal)", data=records, pedigree=pedigree)
    work = f"{len(records):,} animals in {GENERATIONS} generations, {records['sire'].nunique():,} sires"
    work += f", {records['herd_year'].nunique():,} fixed herd-years"
    yield Row(work, str(ours), f"without herd-years: {plain}", "", None)
    for size in [10_000] if quick else [100_000, 200_000]:
        records, pedigree = deep_with_herds(size, GENERATIONS)
        ordering = make_layout(build_model(read_inputs(HERDS, records, pedigree=pedigree)), (1,)).ordering
        needs = f"dense part of order {ordering.tail:,}; about {ordering.peak_bytes / 2**30:.0f} GiB"
        yield Row(f"The same design with {size:,} animals, ordered but not fitted", needs, "", "", None)
