"""A study that cannot fit is refused from its flags, before anything is built."""

import psutil
import pytest

from momentddp import ModelError, studies
from momentddp.cli import main


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run borehole --boreholes 100000", "--boreholes 100000 asks for 100,000 boreholes"),
        ("run hydro --hours 100000000", "--hours 100000000 asks"),
        ("run power-to-gas --hours 100000000", "limit is 1,000,000"),
        ("run portfolio --hours 100000000", "72,000,000,000 samples"),
        ("run portfolio --step 1e-5", "--step 1e-05"),
        ("sweep hydro --hours 100000000 --out never", "limit is 1,000,000"),
    ],
)
def test_sizes_above_a_limit(line, message, capsys):
    assert main(line.split()) == 1
    assert message in capsys.readouterr().err


def test_the_study_itself_refuses_too_many_boreholes():
    with pytest.raises(ModelError, match="limit is 4,761"):
        studies.borehole(100_000)


@pytest.mark.parametrize(
    "line", ["borehole --boreholes 400", "hydro --hours 50000", "portfolio --hours 500"]
)
def test_a_cap_on_memory_counts(line, capsys, monkeypatch):
    resource = pytest.importorskip("resource")
    cap = psutil.Process().memory_info().vms + 2**30
    monkeypatch.setattr(resource, "getrlimit", lambda which: (cap, cap))
    assert main(["run", *line.split()]) == 1
    assert "GB is free. At most" in capsys.readouterr().err
