"""The options that give the numbers that papers print, and that earlier releases gave."""

from functools import partial

import jaxcov

AS_PAPERS = {"se": "sandwich", "intervals": "wald", "admissible": False}
FLAGS = "--se sandwich --intervals wald --no-admissible"
fit_as_papers = partial(jaxcov.fit, **AS_PAPERS)
