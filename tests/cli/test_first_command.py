"""Someone who names only a file is told all that is missing, with a command that runs."""

import shlex
from pathlib import Path

import pandas as pd
import pytest

import jaxcov
from jaxcov.cli import main

WAGES = pd.read_csv(Path(jaxcov.__file__).parent / "datasets" / "wagepan.csv")


def refusal(capsys, *arguments):
    assert main([*map(str, arguments)]) == 2
    message = capsys.readouterr().err
    program, *suggested = shlex.split(message.splitlines()[-1])
    assert program == "jaxcov"
    return message, suggested


def test_one_message_names_all_four_and_its_command_fits(tmp_path, capsys):
    path = tmp_path / "my wages.dta"
    WAGES.to_stata(path, write_index=False)
    message, suggested = refusal(capsys, "fit", path, "--intervals", "wald")
    needed, columns, *_ = message.splitlines()
    assert all(flag in needed for flag in ("--model", "--id", "--time", "--y"))
    assert all(repr(name) in columns for name in WAGES)
    guesses = "--model sty --id nr --time year --y lwage --experience exper"
    assert suggested == ["fit", str(path), "--intervals", "wald", *guesses.split()]
    assert main(suggested) == 0
    assert "545 people" in capsys.readouterr().out


def test_what_was_given_is_neither_asked_for_nor_guessed_again(tmp_path, capsys):
    (tmp_path / "parts").mkdir()
    for year, rows in WAGES.drop(columns="exper").groupby("year"):
        rows.to_csv(tmp_path / "parts" / f"{year}.csv", index=False)
    message, suggested = refusal(capsys, "describe", tmp_path / "parts", "--id", "nr")
    assert "--id" not in message.splitlines()[0]
    assert suggested[2:] == ["--id", "nr", "--time", "year", "--y", "lwage"]


def test_a_wide_file_gets_its_stub(tmp_path, capsys):
    wide = WAGES.pivot(index="nr", columns="year", values="lwage").add_prefix("lwage")
    wide.to_csv(tmp_path / "wide.csv")
    _, suggested = refusal(capsys, "fit", tmp_path / "wide.csv", "--model", "ar")
    assert suggested[-3:] == ["--wide", "--y", "lwage"]


def test_a_column_stays_one_word_of_the_command(tmp_path, capsys):
    name = "wage; touch 'x' $(y)"
    pd.DataFrame({"who": [1], "year": [1990], name: [2.5]}).to_csv(tmp_path / "a.csv", index=False)
    _, suggested = refusal(capsys, "fit", tmp_path / "a.csv")
    assert suggested[-6:] == ["--id", "COLUMN", "--time", "year", "--y", name]


def test_an_example_lacks_only_its_model(capsys):
    _, suggested = refusal(capsys, "fit", "example:wagepan")
    assert suggested == ["fit", "example:wagepan", "--model", "sty"]


def test_python_is_told_in_keywords():
    with pytest.raises(jaxcov.JaxcovError, match='Try adding: id="nr", time="year"'):
        jaxcov.Panel(WAGES, y="lwage")
