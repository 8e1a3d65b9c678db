import pytest

from jaxgen import reml
from tests.reml.halfsibs import FORMULA, halfsib_study


@pytest.fixture(scope="session")
def study():
    return halfsib_study()


@pytest.fixture(scope="session")
def fit(study):
    return reml.fit(FORMULA, study.records, pedigree=study.pedigree, engine="spectral")
