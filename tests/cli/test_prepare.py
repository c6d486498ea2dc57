import gzip
import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxcov import fit, read_panel
from jaxcov.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
SHARED = Path(__file__).parents[3] / "shared" / "data"
RECIPE = """
[input]
file = "raw.csv"
id = "id"
time = "year"

[[steps]]
do = "log"
column = "pay"

[output]
file = "sample.csv"
"""
RAW = "id,year,pay\n1,2000,1\n1,2001,0\n2,2000,100\n"


def prepare(capsys, recipe, *flags):
    status = main(["prepare", str(recipe), *flags])
    return status, *capsys.readouterr()


def made_up_psid(wages, people=120):
    """Wide, with two-digit years, and with some rows that fail each of the criteria."""
    rng = np.random.default_rng(0)
    born, grade = rng.integers(15, 58, people), rng.integers(8, 18, people)
    columns = {}
    for year in range(68, 98):
        columns[f"agehd{year}"] = year - born + (rng.random(people) < 0.05)
        columns[f"seqno{year}"] = 1 + (rng.random(people) < 0.04)
        columns[f"sexhd{year}"] = 1 + (np.arange(people) % 10 == 0)
        if year in (70, 71, 73, 74):
            columns[f"grade{year}"] = np.zeros(people)  # not asked
        elif year != 69:
            name = (
                f"upedu{year}h"
                if year >= 94
                else f"{'edcn' if year in (72, 75) else 'grade'}{year}"
            )
            columns[name] = np.where(rng.random(people) < 0.02, 99, grade)
    columns["agehd68"] += 28 * (born > 50) + 9 * (born % 5 == 0)  # bad first reports
    for year in range(67, 97):
        price = wages[str(year)] / 12.03 * (1 + (96 - year) / 200)
        wage = rng.choice(
            [1.0, 2.1, 15, 40, 500, np.nan], people, p=[0.02, 0.04, 0.5, 0.4, 0.02, 0.02]
        )
        hours = rng.choice(
            [0, 519, 520, 2000, 5110, 5111], people, p=[0.01, 0.01, 0.04, 0.9, 0.03, 0.01]
        )
        columns |= {f"prc{year}": price, f"rhdwg{year}": wage, f"hwkhrs{year}": hours}
        columns[f"rhdlbin{year}"] = wage * hours * (rng.random(people) > 0.02)
    return pd.DataFrame(columns), born, grade


def test_the_psid_recipe_agrees_with_a_selection_made_column_by_column(tmp_path, capsys):
    recipe = Path(shutil.copy(EXAMPLES / "psid_recipe.toml", tmp_path))
    wages = tomllib.loads(recipe.read_text())["indexes"]["wages"]
    wide, born, grade = made_up_psid(wages)
    wide.to_stata(tmp_path / "ready_newdata.dta", write_index=False)
    usable = {}
    for year in range(67, 97):
        scale = wages[str(year)] / wide[f"prc{year}"] / wages["96"]
        usable[year] = wide[f"rhdlbin{year}"].where(
            wide[f"rhdwg{year}"].between(2 * scale, 400 * scale, inclusive="right")
            & wide[f"hwkhrs{year}"].between(520, 5110)
            & wide[f"agehd{year + 1}"].between(20, 64)
            & (wide[f"seqno{year + 1}"] * wide[f"sexhd{year + 1}"] == 1)
            & (wide[f"rhdlbin{year}"] > 0)
        )
    expected = np.log(pd.DataFrame(usable).dropna(thresh=20).stack().dropna())

    status, out, _ = prepare(capsys, recipe)
    sample = pd.read_csv(tmp_path / "psid_sample.csv")
    assert status == 0
    assert 20 < sample["row"].nunique() < 100
    assert list(zip(sample["row"] - 1, sample["year"], strict=True)) == expected.index.tolist()
    np.testing.assert_allclose(sample["logearn"], expected)
    np.testing.assert_array_equal(sample["grade"], grade[sample["row"] - 1])
    np.testing.assert_array_equal(sample["college"], grade[sample["row"] - 1] >= 16)
    entry = (born - 1 + np.maximum(grade, 12) + 6)[sample["row"] - 1]  # dated by the income's year
    np.testing.assert_array_equal(sample["year"] - sample["exper"], entry)
    first = sample[sample["year"] == 67]
    assert (wide["agehd68"].to_numpy()[first["row"] - 1] - first["age"]).max() >= 28
    losses = pd.read_csv(tmp_path / "psid_losses.csv")
    assert losses["rows"].iloc[0] - losses["rows_lost"].sum() == len(sample)
    assert "keep people with 20 years" in out
    assert pd.read_csv(tmp_path / "psid_means.csv")["rows"].sum() == len(sample)


@pytest.mark.slow
@pytest.mark.expects("at_bound", "inadmissible")
@pytest.mark.skipif(not (SHARED / "psid_raw.dta.gz").exists(), reason="needs the PSID extract")
def test_the_psid_recipe_takes_the_real_file_to_the_fit_of_the_known_sample(tmp_path, capsys):
    raw = gzip.decompress((SHARED / "psid_raw.dta.gz").read_bytes())
    (tmp_path / "ready_newdata.dta").write_bytes(raw)
    assert prepare(capsys, shutil.copy(EXAMPLES / "psid_recipe.toml", tmp_path))[0] == 0
    sample, known = (
        pd.read_csv(tmp_path / "psid_sample.csv"),
        pd.read_csv(SHARED / "psid_guvenen.csv"),
    )
    assert sample["row"].nunique() == 1270
    np.testing.assert_array_equal(sample[["row", "grade", "exper"]], known[["id", "educ", "exper"]])
    np.testing.assert_array_equal(sample["year"] + 1900 - sample["age"], known["cohort"])
    assert sample.groupby("year")["college"].mean().between(0.30, 0.38).all()

    cubic = "C(year) * (exper + I(exper**2) + I(exper**3))"
    roles = {"time": "year", "y": "logearn", "experience": "exper", "controls": cubic}
    ours = read_panel(tmp_path / "psid_sample.csv", id="row", **roles)
    theirs = read_panel(SHARED / "psid_guvenen.csv", id="id", **roles)
    np.testing.assert_allclose(fit("hip", ours).params, fit("hip", theirs).params, rtol=1e-3)


def test_the_register_recipe(tmp_path, capsys):
    rng = np.random.default_rng(0)
    person, year = np.divmod(np.arange(300 * 6), 6)
    year += 1981
    wage = np.minimum(rng.lognormal(4, 0.4, len(year)), 90 + year - 1981)
    spells = pd.DataFrame({"person": person, "born": 1940 + person % 15, "daily_wage": wage})
    spells["begin"], spells["end"] = ([f"{day}.{y}" for y in year] for day in ("01.01", "31.12"))
    spells["education"] = np.where(person % 2, "Lehre", "ohne")
    spells.to_csv(tmp_path / "spells.csv", sep=";", decimal=",", index=False)
    for name in ("cpi", "ceiling"):
        lines = (f"{1981 + i},{90 + i}\n" for i in range(6))
        (tmp_path / f"{name}.csv").write_text(f"year,{name}\n" + "".join(lines))

    status, out, _ = prepare(
        capsys, shutil.copy(EXAMPLES / "register_recipe.toml", tmp_path), "--json"
    )
    record = json.loads(out)
    assert status == 0
    assert record["variance_break"]["at"] == "1984Q1"
    assert record["warnings"] == []
    assert sum(cell["rows"] for cell in record["means"]) == 300 * 24
    panel = read_panel(
        tmp_path / "quarters.parquet", id="person", time="time", y="y", experience="experience"
    )
    assert panel._histories.entry[:2].tolist() == [1960 * 4, 1961 * 4]
    assert panel._histories.y[0, 0] == pytest.approx(np.log(wage[0] * 90 * 94 / 90))
    np.testing.assert_array_equal(panel._histories.censored[:, 0], wage[year == 1981] == 90)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"log"', '"lgo"', "step 1: There is no step 'lgo'. Did you mean 'log'?"),
        ('"log"', '"write"', "no step 'write'"),
        ('column = "pay"', 'colum = "pay"', "Did you mean 'column'?"),
        ('column = "pay"', "", "column is needed"),
        ('"pay"', "3", "column must be text"),
        ('"pay"', '"pya"', "Did you mean 'pay'?"),
        ('"pay"', "pay", "not valid TOML"),
        ("[input]", "format = 2\n[later]\n[input]", "reads format 1, not 2. Upgrade"),
        ("[input]", "format = true\n[input]", "a whole number such as 1, not True"),
        ("[[steps]]", "[steps]", "[[steps]]"),
        ("[input]", "[inptu]", "Did you mean 'input'?"),
        ('"log"', '"top_code"\nceiling = 50\ncontrols = "I(print(1))"', "not allowed"),
        ("sample.csv", "./raw.csv", "is an input"),
        ("sample.csv", "recipe.toml", "is an input"),
        ("sample.csv", "sample.py", "End its name with"),
        ("sample.csv", "absent/sample.csv", "no folder"),
        ('"sample.csv"', '"sample.csv"\nlosses = "sample.csv"', "same file"),
    ],
)
def test_a_bad_recipe_gets_one_message_and_changes_no_file(old, new, message, tmp_path, capsys):
    files = {"raw.csv": RAW, "sample.csv": "old", "recipe.toml": RECIPE.replace(old, new)}
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    status, out, err = prepare(capsys, tmp_path / "recipe.toml")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_codes_are_flagged_before_logs_hide_them(tmp_path, capsys):
    (tmp_path / "raw.csv").write_text(RAW + "2,2001,9999999\n")
    (recipe := tmp_path / "recipe.toml").write_text(RECIPE)
    assert 'missing = ["pay=9999999"] under [input]' in prepare(capsys, recipe)[2]
    recipe.write_text(RECIPE.replace("[input]", '[input]\nmissing = ["pay=9999999"]'))
    assert prepare(capsys, recipe)[2] == ""
    assert len(pd.read_csv(tmp_path / "sample.csv")) == 2


def test_a_recipe_may_state_its_format_and_json_holds_its_warnings(tmp_path, capsys):
    (tmp_path / "raw.csv").write_text(RAW + "2,2001,9999999\n")
    (recipe := tmp_path / "recipe.toml").write_text("format = 1\n" + RECIPE)
    status, _, err = prepare(capsys, recipe)
    assert (status, 'accept = "survey_codes" under [input]' in err) == (2, True)
    recipe.write_text(
        "format = 1\n" + RECIPE.replace("[input]", '[input]\naccept = "survey_codes"')
    )
    status, out, err = prepare(capsys, recipe, "--json")
    (warning,) = json.loads(out)["warnings"]
    assert (status, warning["code"]) == (0, "survey_codes")
    assert warning["message"] in err


def test_a_recipe_names_the_columns_of_a_file_with_no_header(tmp_path, capsys):
    (tmp_path / "raw.csv").write_text(RAW.partition("\n")[2])
    text = RECIPE.replace("[input]", '[input]\ncolumns = ["id", "year", "pay"]')
    (recipe := tmp_path / "recipe.toml").write_text(text)
    assert prepare(capsys, recipe)[0] == 0
    assert pd.read_csv(tmp_path / "sample.csv")["pay"].tolist() == pytest.approx([0, np.log(100)])


def test_a_users_text_that_looks_like_a_flag_is_quoted_as_it_is(tmp_path, capsys):
    (tmp_path / "raw.csv").write_text(RAW)
    (recipe := tmp_path / "recipe.toml").write_text(RECIPE.replace('"pay"', '"net--of-tax"'))
    assert "'net--of-tax'" in prepare(capsys, recipe)[2]


def test_a_group_cannot_take_the_name_of_a_column_of_the_means(tmp_path, capsys):
    (tmp_path / "raw.csv").write_text("id,year,pay,rows\n1,2000,1,7\n2,2000,5,8\n")
    (recipe := tmp_path / "recipe.toml").write_text(RECIPE + '[means]\ny = "pay"\nby = "rows"')
    status, _, err = prepare(capsys, recipe, "--json")
    assert status == 2
    assert "has its own column 'rows'" in err


@pytest.mark.parametrize("name", ["parts", "parts/*.csv"])
def test_a_folder_or_a_pattern_within_a_budget(name, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("JAXCOV_MEMORY_GB", "1")  # so that the flag's budget is undone afterwards
    person, year = np.divmod(np.arange(1200), 3)
    raw = pd.DataFrame({"id": person, "year": 2000 + year, "pay": (7 * person + year) % 50})
    (tmp_path / "parts").mkdir()
    for year, rows in raw.groupby("year"):
        rows.to_csv(tmp_path / "parts" / f"{year}.csv", index=False)
    (recipe := tmp_path / "recipe.toml").write_text(RECIPE.replace("raw.csv", name))
    small = ("--memory", "0.0005", "--scratch")

    assert "temporary files" in prepare(capsys, recipe, *small, str(tmp_path / "absent"))[2]
    assert prepare(capsys, recipe, *small, str(tmp_path))[0] == 0
    expected = raw[raw["pay"] > 0].assign(pay=lambda rows: np.log(rows["pay"]))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "sample.csv"), expected)
    recipe.write_text(recipe.read_text().replace("sample.csv", "parts/2001.csv"))
    assert "is an input" in prepare(capsys, recipe)[2]
