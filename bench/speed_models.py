"""20 traits, curves, maternal effects and single-step, as whole commands, each beside a simpler model of its data."""

from collections.abc import Iterator

import numpy as np

from bench.harness import Row
from bench.recipes import ten_generations, trait_sum
from bench.whole_fits import whole_fit
from jaxgen import reml

ANIMAL_MODEL = "y ~ C(sex) + genetic(animal)"


def measure(quick: bool) -> Iterator[Row]:
    shrink = 10 if quick else 1
    yield _many_traits(5000 // shrink)
    yield from _curves(20_000 // shrink)
    yield from _breeders(50_000 // shrink, 2000 // shrink)


def _many_traits(animals: int) -> Row:
    records, pedigree = ten_generations(animals, 20)
    ours, one = (
        whole_fit(
            f"{trait_sum(traits)} ~ C(generation) + genetic(animal, rank={rank})", data=records, pedigree=pedigree
        )
        for traits, rank in [(20, 3), (1, 1)]
    )
    work = f"20 traits at rank 3 with an unstructured residual, {animals:,} animals, a fifth of the values missing"
    return Row(work, str(ours), f"one trait: {one}", "120 s", ours.within(120))


def _curves(animals: int) -> Iterator[Row]:
    shape = np.diag([1, 0.3, 0.1, 0.05])
    truth = {"genetic(animal)": 2 * shape, "iid(animal)": shape, "residual": 1}
    study = reml.simulate(truth, generations=5, sires=animals // 250, dams=25, offspring=2, repeats=10, ages=(0, 10))
    formula = (
        "y ~ legendre(age, 4) + genetic(animal, basis=legendre(age, 4), rank={}) + iid(animal, basis=legendre(age, 4))"
    )
    tables = {"data": study.records, "pedigree": study.pedigree}
    full = whole_fit(formula.format(4), **tables)
    work = f"{animals:,} animals with 10 records each, cubic curves at genetic rank 4, the true one"
    yield Row(work, str(full), "", "", None)
    ours = whole_fit(formula.format(2), **tables)
    yield Row("The same at rank 2", str(ours), "rank 4, above", "3 times rank 4", ours.within(3 * full.seconds))
    for rank in (3, 2, 1):
        ours = whole_fit(formula.format(rank), "--starts", "1", **tables)
        target = ("rank 4's time", ours.within(full.seconds)) if rank == 2 else ("", None)
        yield Row(f"The same at rank {rank}, from one start", str(ours), "rank 4, above", *target)


def _breeders(animals: int, genotyped: int) -> Iterator[Row]:
    design = {"generations": 10, "sires": animals // 500, "dams": 25, "offspring": 2}
    study = reml.simulate({"genetic(animal, dam)": [[4, -1], [-1, 3]], "iid(dam)": 2, "residual": 5}, **design)
    tables = {"data": study.records, "pedigree": study.pedigree}
    ours, plain = whole_fit("y ~ C(sex) + genetic(animal, dam) + iid(dam)", **tables), whole_fit(ANIMAL_MODEL, **tables)
    work = f"Direct and maternal effects, {animals:,} animals"
    yield Row(work, str(ours), f"direct only: {plain}", "120 s", ours.within(120))

    study = reml.simulate({"genetic(animal)": 2, "residual": 8}, markers=3000, genotyped=genotyped, **design)
    tables = {"data": study.records, "pedigree": study.pedigree}
    ours, plain = whole_fit(ANIMAL_MODEL, markers=study.markers, **tables), whole_fit(ANIMAL_MODEL, **tables)
    work = f"Single-step, {animals:,} animals, {genotyped:,} with 3,000 markers"
    yield Row(work, str(ours), f"pedigree only: {plain}", "120 s, 4 GiB", ours.within(120, 4))
