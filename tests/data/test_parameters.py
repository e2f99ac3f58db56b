import pytest

from filtersmith import DataError
from filtersmith.data.parameters import read_parameters, write_parameters


def test_values_read_back_exactly(tmp_path):
    values = {"q": 0.1 + 0.2, 'Γ "d"\n': -1e-300}
    entries = {name: {"value": value, "std": float("inf")} for name, value in values.items()}
    write_parameters(tmp_path / "p.json", {"model": "m", "parameters": entries})
    assert read_parameters(tmp_path / "p.json") == values
    assert "Infinity" not in (tmp_path / "p.json").read_text("utf-8")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_written_by_hand(tmp_path, encoding):
    (tmp_path / "p.json").write_text('{"format": 1, "parameters": {"é": 2}}', encoding)
    assert read_parameters(tmp_path / "p.json") == {"é": 2.0}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("q = 1", "not valid JSON"),
        ("[1]", "not a parameter file"),
        ('{"q": 1}', "not a parameter file"),
        ('{"format": 1, "parameters": [{"name": "q"}]}', "not a parameter file"),
        ('{"format": 2, "parameters": {}}', "Upgrade"),
        ('{"format": 1, "parameters": {"q": "1"}}', 'value of q is "1"'),
        ('{"format": 1, "parameters": {"q": true}}', "value of q is true"),
        ('{"format": 1, "parameters": {"q": {"value": NaN}}}', "value of q is NaN"),
        ('{"format": 1, "parameters": {"q": 1' + "0" * 400 + "}}", "finite number"),
        ('{"format": 1, "parameters": {"q": 1, "q": 2}}', "gives q twice"),
        (None, "Cannot read"),
    ],
)
def test_what_is_no_parameter_file_is_refused(tmp_path, text, message):
    if text is not None:
        (tmp_path / "p.json").write_text(text)
    with pytest.raises(DataError, match=message):
        read_parameters(tmp_path / "p.json")
