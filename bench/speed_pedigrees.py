"""100,000 animals, as whole commands, beside a bare sketch of sparse REML; and where exact factorisation stops."""

from collections.abc import Iterator

from bench.harness import SHARED, Row, run_python
from bench.recipes import herd_book, ten_generations, trait_sum
from bench.whole_fits import whole_fit
from jaxgen.reml.engines.assembly import make_layout
from jaxgen.reml.specification.build import build_model
from jaxgen.reml.specification.inputs import read_inputs

# It reads no files, leaves out inbreeding, and gives no errors or fixed effects.
SKETCH = SHARED.parent / "sketch" / "sparse_reml.py"
HERDS = "y1 ~ C(herd_year) + genetic(animal)"


def measure(quick: bool) -> Iterator[Row]:
    animals = 5000 if quick else 100_000
    for traits, rank, work, seconds, gib in [(1, 1, "one trait", 20, 2), (3, 2, "three traits at rank 2", 100, 4)]:
        records, pedigree = ten_generations(animals, traits)
        formula = f"{trait_sum(traits)} ~ C(generation) + genetic(animal, rank={rank})"
        ours, baseline = whole_fit(formula, data=records, pedigree=pedigree), "the sketch is absent"
        if SKETCH.exists():
            baseline = "sketch {:.0f} s, {:.1f} GiB".format(*run_python([SKETCH, animals, traits, rank])[:2])
        yield Row(
            f"{animals:,} animals, {work}", str(ours), baseline, f"{seconds} s, {gib} GiB", ours.within(seconds, gib)
        )
    records, pedigree, _ = herd_book(animals // 2, 0.15, 0.85)
    ours, other = (
        whole_fit(HERDS, "--engine", name, data=records, pedigree=pedigree) for name in ("sparse", "iterative")
    )
    yield Row(f"A deep herd book of {len(records):,}, sparse engine", str(ours), f"iterative: {other}", "", None)
    for size in (animals, 2 * animals):
        records, pedigree, _ = herd_book(size, 0.15, 0.85)
        ordering = make_layout(build_model(read_inputs(HERDS, records, pedigree=pedigree)), (1,)).ordering
        needs = f"dense part of order {ordering.tail:,}; about {ordering.peak_bytes / 2**30:.0f} GiB"
        yield Row(f"The same with {size:,} animals, ordered but not fitted", needs, "", "", None)
