"""Printed solutions of the worked examples in the textbook of Mrode and Pocrnic (2023).

The figures are as transcribed in JuliaBnG/Mrode-4ed-examples.jl. Those for groups are from Masuda's BLUPF90 tutorial.
"""

import numpy as np
import pandas as pd

from jaxgen import reml

PRINTED = 6e-4  # three decimals


def numbers(text):
    return np.array(text.split(), dtype=float)


def pedigree(sires, dams):
    return pd.DataFrame({"sire": numbers(sires), "dam": numbers(dams)}).rename(index=lambda i: i + 1).rename_axis("id")


def solutions(fit, term=None):
    table = fit.predict(term).astype({"id": int})
    return table.pivot(index="id", columns="trait", values="estimate")


def test_genetic_groups_example_4_4(shared):
    parents = pd.read_csv(shared("pedigree/mrode_animal/pedigree.csv"), dtype=str).fillna({"sire": "G1", "dam": "G2"})
    fit = reml.fit(
        "wwg ~ sex + genetic(animal)",
        shared("pedigree/mrode_animal/records.csv"),
        pedigree=parents,
        groups="G",
        covariances={"genetic(animal)": 20, "residual": 40},
    )
    found = solutions(fit)["wwg"]
    printed = numbers("0.33201730 0.17597293 0.13611581 -0.16882873 0 0.37131040 -0.23933070 0.33117127")
    np.testing.assert_allclose(found - found[5], printed, atol=1e-7)  # With groups only differences are estimable.


def test_maternal_effects_example_8_1():
    records = {
        "calf": np.arange(5, 15),
        "herd": numbers("1 1 1 1 2 2 2 3 3 3"),
        "pen": numbers("1 2 2 1 1 2 2 2 1 2"),
        "weight": numbers("35 20 25 40 42 22 35 34 20 40"),
    }
    fit = reml.fit(
        "weight ~ C(herd) + C(pen) + genetic(calf, dam) + iid(dam)",
        records,
        pedigree=pedigree("0 0 0 0 1 3 4 3 1 3 3 8 9 3", "0 0 0 0 2 2 6 5 6 2 7 7 2 6"),
        covariances={"genetic(calf, dam)": [[150, -40], [-40, 90]], "iid(dam)": 40, "residual": 350},
    )
    direct = "0.564 -1.244 1.165 -0.484 0.630 -0.859 -1.156 1.917 -0.553 -1.055 0.385 0.863 -2.980 1.751"
    maternal = "0.262 -1.583 0.736 0.586 -0.507 0.841 1.299 -0.158 0.660 -0.153 0.916 0.442 0.093 0.362"
    found = solutions(fit)
    np.testing.assert_allclose(found["weight:calf"], numbers(direct), atol=PRINTED)
    np.testing.assert_allclose(found["weight:dam"], numbers(maternal), atol=PRINTED)
    np.testing.assert_allclose(solutions(fit, "iid(dam)")["weight"], [-1.701, 0.415, 0.825, 0.461], atol=PRINTED)


def test_single_step_example_12_1():
    genotypes = (
        "2011000212 1000020210 1121100212 0021010221 0112000212 1101020221 0011020220 "
        "0110010220 2000012212 0001120200 0110010221 1000110200 0001120210 1011020100"
    )
    fit = reml.fit(
        "fat ~ genetic(bull)",
        {"bull": np.arange(13, 21), "fat": numbers("9.0 13.4 12.7 15.4 5.9 7.7 10.2 4.8")},
        pedigree=pedigree("0 " * 14 + "13 15 15 14 14 14 1 14 14 14 14 14", "0 " * 14 + "4 2 5 6 9 9 3 8 11 10 7 12"),
        markers=pd.DataFrame([list(map(int, row)) for row in genotypes.split()], index=range(13, 27)),
        covariances={"genetic(bull)": 35.241, "residual": 245},
    )
    printed = (
        "0.009 0.121 0.009 0.010 -0.250 -0.196 -0.001 0.026 -0.076 0.040 -0.137 0.136 "
        "0.048 0.082 0.039 0.202 -0.356 -0.254 0.098 -0.169 0.018 0.079 -0.164 0.101 0.039 0.245"
    )
    np.testing.assert_allclose(solutions(fit)["fat"], numbers(printed), atol=PRINTED)


def test_dominance_example_13_1():
    fit = reml.fit(
        "weight ~ C(pen) + genetic(pig) + dominance(pig)",
        {"pig": np.arange(5, 13), "pen": np.repeat([1, 2], 4), "weight": numbers("17 20 18 13.5 20 15 25 19.5")},
        pedigree=pedigree("0 0 0 0 1 3 6 0 3 3 6 6", "0 0 0 0 2 4 5 5 8 8 8 8"),
        covariances={"genetic(pig)": 90, "dominance(pig)": 80, "residual": 120},
    )
    additive = "-0.160 -0.160 0.059 0.819 -0.320 1.259 0.555 -0.998 -0.350 -1.350 1.061 -0.039"
    dominance = "0 0 0 0 0.136 0.705 0.237 -0.993 0 -1.333 1.428 -0.038"
    np.testing.assert_allclose(solutions(fit)["weight"], numbers(additive), atol=PRINTED)
    np.testing.assert_allclose(solutions(fit, "dominance(pig)")["weight"], numbers(dominance), atol=PRINTED)
