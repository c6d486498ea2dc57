"""Model files, recipes and study files: wrong types, limits, and how options are spelt."""

import copy
import datetime as dt
import itertools
import json
import tomllib

import pytest

from jaxcov import JaxcovError, read_model
from jaxcov.api.preparation import run_recipe
from jaxcov.api.study_file import StudyFile, read_truth, spelling_as_study_file
from jaxcov.cli.spelling import as_flag
from jaxcov.errors import option, spelling_options
from jaxcov.models import ByExperience, ByRegime, Permanent, Polynomial, Transitory, sty, sty_ma
from jaxcov.models.model import Model
from jaxcov.models.specification import model_from_data, model_to_data
from jaxcov.settings import read_json, read_toml

MODEL = """
name = "mine"
preset = "sty-cycle"
needs = ["by entry"]
options = { contractions = [1982] }
tie = { a = "b" }
fix = { rho = 1 }
bounds = { rho = [0, 1] }
start = { var_shock = 0.1 }
[[components]]
type = "permanent"
name = "p"
clock = "entry"
variance = { by = "experience", edges = [5] }
growth = { degree = 1 }
walk = { by = "period", unit = "year", tie_first = true, tie_last = true }
loadings = [{ by = "year", normalize = 1, tie_last = true, optional = true, name = "q" }]
[[components]]
type = "persistent"
initial = { by = "regime", contractions = [1] }
ma = true
shock_loadings = "year"
[[components]]
type = "transitory"
ma = 2
"""
RECIPE = """
indexes = { cpi = { 1 = 1, 2 = 2 } }
means = { y = "pay", by = ["id"], experience = "age" }
output = { file = "out.csv", columns = ["pay"], losses = "l.csv", means = "m.csv" }
input = { file = "raw.csv", id = "id", time = "t", missing = ["pay=-9"], header_row = 1 }
"""
STEPS = """
keep = { condition = "pay > 0", people = "ever" }
keep_between = { column = "pay", low = 1, high = 99, index = "cpi", base = 1, inclusive = "both" }
trim = { column = "pay", low = 0.01, high = 0.01, by = ["id"] }
min_years = { years = 1, consecutive = true, column = "pay" }
define = { column = "x", expression = "1" }
deflate = { column = "pay", index = { 1 = 1, 2 = 2 }, base = 1, into = "x" }
log = { column = "pay", into = "x" }
consistent_age = { column = "age", into = "x", rule = "median" }
fill = { column = "pay", direction = "forward", within = 1 }
backdate = { years = 1, already_dated = ["pay"] }
potential_experience = { age = "age", schooling = "age", min_schooling = 1, school_age = 1 }
top_code = { column = "pay", ceiling = 99, controls = "1", logged = false, margin = 0, seed = 0 }
"""
STUDY = """
replicates = 2
people = [10]
periods = 4
first = 1
entry_every = 1
entries = [1]
attrition = 0.1
annual = "mean"
shocks = { transitory = "t(5)" }
controls = "1"
moments = { by = "time", differences = true, min_count = 2, max_lag = 2, means_of = "year" }
weights = ["identity"]
methods = { gibbs = { draws = 10, priors = { rho = "normal(0, 1)" }, mixture = 2 } }
unconstrained = true
se = "none"
tests = ["rho = 1"]
max_iterations = 1
seed = 1
fit = { a = "sty" }
truth = { a = { model = "sty", params = { rho = 1 } } }
"""
SAMPLES = [True, 3, 1.5, "x", dt.date(2000, 1, 1), dt.time(1), [], [3], [["x"]], {}, {"k": [{}]}]


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{k}" = {as_toml(v)}' for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_toml, value)) + "]"
    return str(value) if isinstance(value, dt.date | dt.time) else json.dumps(value)


def places(content, path=()):
    if isinstance(content, dict | list):
        for key, value in content.items() if isinstance(content, dict) else enumerate(content):
            yield (*path, key)
            yield from places(value, (*path, key))


def refusals(content, read, file, under=()):
    """Put every kind of value in every place. Any error but our own fails the test."""

    def attempt(changed):
        file.write_text("".join(f"{k} = {as_toml(v)}\n" for k, v in changed.items()))
        read(file)

    attempt(content)
    for path, sample in itertools.product(places(content), SAMPLES):
        if path[: len(under)] != under:
            continue
        table = changed = copy.deepcopy(content)
        for key in path[:-1]:
            table = table[key]
        table[path[-1]] = sample
        try:
            attempt(changed)
        except JaxcovError:
            yield path, sample
        else:
            assert not isinstance(sample, dt.time), path  # nothing is a time of day


def test_any_type_anywhere_in_a_model_file(tmp_path):
    refused = list(refusals(tomllib.loads(MODEL), read_model, tmp_path / "m.toml"))
    assert (("components", 2, "ma"), True) in refused
    assert (("components", 2, "ma"), 3) not in refused


def test_any_type_anywhere_in_a_study_file(tmp_path):
    refused = list(refusals(tomllib.loads(STUDY), StudyFile.read, tmp_path / "s.toml"))
    assert (("attrition",), "x") in refused
    assert (("truth", "a", "params", "rho"), "x") in refused
    assert (("truth", "a", "params", "rho"), [3]) not in refused  # a list of true values


@pytest.mark.parametrize("step", [None, *tomllib.loads(STEPS)])
def test_any_type_anywhere_in_a_recipe(step, tmp_path):
    (tmp_path / "raw.csv").write_text("id,t,pay,age\n1,1,5,30\n1,2,5,31\n")
    content = tomllib.loads(RECIPE)
    if step:
        del content["output"], content["means"]
        content["steps"] = [{"do": step, **tomllib.loads(STEPS)[step]}]
    assert list(refusals(content, run_recipe, tmp_path / "r.toml", ("steps",) if step else ()))


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 100_000,
        "a = " + "[" * 40 + "]" * 40,
        "a = " + "{a = " * 100_000,
        "a" + ".a" * 200_000 + " = 1",
        '"a"' + ' . "=,"' * 200_000 + " = 1",
        "[a" + ".a" * 200_000 + "]",
        "[a" + ".a" * 20 + "]\na" + ".a" * 20 + " = 1",
    ],
    ids=range(7),
)
def test_deep_toml_is_refused(text, tmp_path):
    (tmp_path / "f.toml").write_text(text)
    with pytest.raises(JaxcovError, match="limit is 32 levels"):
        read_toml(tmp_path / "f.toml", 1)


def test_dots_in_text_comments_and_numbers_are_no_nesting(tmp_path):
    dots = "." * 99
    text = f"""# {dots}\na = "\\"{dots}"\nb = '{dots}'\nc = '''\n{dots}'''\nd = {[0.5] * 99}\n"""
    (tmp_path / "f.toml").write_text(text := text + f'e = """"\n{dots}""""')
    assert read_toml(tmp_path / "f.toml", 1) == tomllib.loads(text)


def test_json_is_read_up_to_the_limit(tmp_path):
    (file := tmp_path / "f.json").write_text("[" * 32 + "1" + "]" * 32)
    assert read_json(file) == json.loads(file.read_text())
    for text in ("[" * 33 + "]" * 33, '{"a":' * 100_000):
        file.write_text(text)
        with pytest.raises(JaxcovError, match="limit is 32 levels"):
            read_json(file)
    file.write_text('{"rho": [[0.9]]}')
    with pytest.raises(JaxcovError, match="rho must be a finite number"):
        read_truth(sty(), file)


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (lambda: Transitory(ma=1_000_000), "at most 100"),
        (lambda: sty_ma(ma=101), "at most 100"),
        (lambda: Polynomial(10**9), "at most 8"),
        (lambda: ByExperience(range(10**12)), "limit is 10,000"),
        (lambda: ByRegime(itertools.count()), "limit is 10,000"),
        (lambda: Permanent(loadings=itertools.repeat("year")), "limit is 10"),
        (lambda: Model(itertools.repeat(Permanent())), "limit is 100"),
    ],
)
def test_a_model_past_a_limit_is_refused(build, limit):
    with pytest.raises(JaxcovError, match=limit):
        build()


@pytest.mark.parametrize("name", ["client", "scratch"])
def test_a_study_file_does_not_say_where_its_panel_is_read(name, tmp_path):
    (file := tmp_path / "s.toml").write_text(STUDY + f'like = {{ file = "a.csv", {name} = "x" }}')
    with pytest.raises(JaxcovError, match=f"no setting '{name}'"):
        StudyFile.read(file)


def test_a_single_bin_of_experience_survives_being_stored():
    model = Model([Transitory(variance=ByExperience([0]))])
    assert model_from_data(model_to_data(model)).components == model.components


def test_a_study_spells_options_as_its_file_does_unless_no_file_can_hold_them():
    with spelling_options(as_flag), spelling_as_study_file():
        assert option("by", "entry") == 'by = "entry" under [moments]'
        assert option("unconstrained", True) == "unconstrained = true"
        assert option("chunk_size", 5) == "--chunk-size 5"
