from pathlib import Path

import pytest

import filtersmith as fs

GENERATED = Path(__file__).parents[2] / "generated"


def texts(folder):
    return {
        str(p.relative_to(folder)): p.read_text()
        for p in folder.rglob("*")
        if p.is_file() and p.suffix != ".pyc"
    }


@pytest.mark.parametrize("name", sorted(path.name for path in GENERATED.iterdir()))
def test_generated_is_fresh(name, tmp_path):
    fs.build(name, tmp_path)
    assert texts(tmp_path) == texts(GENERATED / name), "Run `make generated`."


def test_a_build_replaces_only_its_own_unedited_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    fs.build("heater", tmp_path)
    fs.build("heater", tmp_path, parameters={"Tamb": 19.5})
    assert "19.5" in texts(tmp_path)["heater.c"] and texts(tmp_path)["notes.txt"] == "mine"
    with (tmp_path / "heater.h").open("a") as file:
        file.write("/* my edit */\n")
    before = texts(tmp_path)
    with pytest.raises(fs.BuildError, match=r"heater\.h exists"):
        fs.build("heater", tmp_path)
    assert texts(tmp_path) == before


def test_a_build_does_not_replace_its_spec(tmp_path):
    spec = fs.new(tmp_path / "tank")
    with pytest.raises(fs.BuildError, match=r"tank\.py exists"):
        fs.build(spec, tmp_path)
    assert list(texts(tmp_path)) == ["tank.py"]


def test_arguments_of_the_wrong_kind_are_refused():
    with pytest.raises(fs.DesignError, match="with the brackets"):
        fs.compile("heater", design=fs.Kalman)
    with pytest.raises(fs.DesignError, match="True or False"):
        fs.Kalman(steady="yes")
    with pytest.raises(fs.SpecError, match="Give a dictionary"):
        fs.lower("heater", parameters="fitted.json")
