import pytest
from papers import fit_as_papers

import jaxcov


@pytest.fixture(scope="session")
def gappy_frame(wagepan_frame):
    nr, year = wagepan_frame.nr, wagepan_frame.year
    return wagepan_frame[((nr * 7 + year * 3) % 11 != 0) & ((nr + year**2) % 13 != 0)]


@pytest.fixture(scope="session")
def gappy(gappy_frame):
    return jaxcov.Panel(gappy_frame, id="nr", time="year", y="lwage")


@pytest.fixture(scope="session")
def gappy_fit(gappy):
    return fit_as_papers("sty", gappy, method="ml")
