import pytest

import filtersmith as fs

CLEAN = "T1,Q1\n22.5,10\n,20\n23.25,30\n"


@pytest.fixture
def run(tmp_path):
    def run(content, **options):
        data = tmp_path / "data.csv"
        data.write_bytes(content if isinstance(content, bytes) else content.encode())
        fs.run("heater", data, tmp_path / "out.csv", **options)
        return (tmp_path / "out.csv").read_text()

    return run


def test_columns_are_found_by_name(run):
    other = "note,power,T1\nfine,10,22.5\nlost,20,NAN\nfine,30,23.25\n"
    assert run(other, columns={"Q1": "power"}) == run(CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("T1,Q1\n", "no rows"),
        ("T2,Q1\n1,2\n", "--column"),
        ("T1,Q1\n1,2\nhot,3\n", "hot"),
    ],
)
def test_a_failed_run_leaves_the_earlier_output_whole(run, tmp_path, content, message):
    earlier = run(CLEAN)
    with pytest.raises(fs.DataError, match=message):
        run(content)
    assert (tmp_path / "out.csv").read_text() == earlier
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.csv", "out.csv"]


def test_the_output_cannot_be_the_input(tmp_path):
    (tmp_path / "data.csv").write_text(CLEAN)
    (tmp_path / "link.csv").symlink_to("data.csv")
    with pytest.raises(fs.DataError, match="would replace"):
        fs.run("heater", tmp_path / "data.csv", tmp_path / "link.csv")
