import pytest

from pda.cli.init import examples
from pda.cli.main import main


def test_the_list_describes_each_example(capsys):
    assert main(["init"]) == 0
    rows = [line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines()[2:]]
    assert [name for name, _ in rows] == list(examples())
    assert {"own_model", "external", "dam_break"} <= set(examples())


@pytest.mark.parametrize("name", sorted(set(examples()) - {"external", "modflow", "river"}))
def test_each_example_is_in_order_away_from_the_package(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["init", name]) == 0
    assert main(["run", f"{name}/experiment.toml", "--check", "--quiet"]) == 0


def test_nothing_is_replaced(tmp_path, capsys):
    (tmp_path / "model.py").write_text("mine")
    assert main(["init", "own_model", str(tmp_path)]) == 2
    assert "model.py already exists" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_next_steps_quote_the_folder(tmp_path, capsys):
    assert main(["init", "external", str(tmp_path / "a; rm b")]) == 0
    assert f"cd '{tmp_path}/a; rm b'\n  cc " in capsys.readouterr().out


def test_a_misspelt_example(capsys):
    assert main(["init", "lorens63"]) == 2
    assert "Did you mean 'lorenz63'" in capsys.readouterr().err


def test_an_example_says_what_it_needs_and_its_line_in_the_list_is_a_sentence(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "modflow", "."]) == 0
    said = capsys.readouterr().out
    assert "It needs libmf6.so" in said and "  cd " not in said
    main(["init"])
    assert all(line.endswith(".") for line in capsys.readouterr().out.splitlines()[2:])
