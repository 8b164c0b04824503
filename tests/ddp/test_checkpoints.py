"""A checkpoint outlives a kill, and never costs another file."""

import errno
import json
import os
import subprocess
import sys
import warnings

import cases
import pytest

import momentddp as md
from momentddp.ddp.checkpoint import Checkpoint


def solve(m, **options):
    return md.solve(m, progress=False, **options)


def step(path, model=None, **options):
    """One iteration of a run that never converges."""
    options = {"order": 1, "method": "moment", "tol": 0, "max_iterations": 1} | options
    return solve(model or md.studies.borehole(), checkpoint=path, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "run"
    step(path, max_iterations=2)
    return path.read_bytes()


@pytest.fixture
def path(tmp_path, saved):
    (tmp_path / "run.mddp").write_bytes(saved)
    return tmp_path / "run.mddp"


def test_repeating_a_call_moves_each_earlier_run_aside(path, saved):
    with pytest.warns(UserWarning, match="moved to .*run.earlier-1.mddp") as said:
        step(path)
    assert said[0].filename == __file__
    second = path.read_bytes()
    with pytest.warns(UserWarning, match="run.earlier-2.mddp"):
        step(path, resume=False)
    kept = contents(path.parent)
    assert (kept["run.earlier-1.mddp"], kept["run.earlier-2.mddp"]) == (saved, second)
    assert len(md.load(path).history) == 1


@pytest.mark.parametrize("how", [lambda path: True, str, md.load], ids=["true", "path", "result"])
def test_a_run_that_goes_on_replaces_its_own_checkpoint(path, how):
    with warnings.catch_warnings(action="error"):
        step(path, resume=how(path))
    assert list(contents(path.parent)) == ["run.mddp"]
    assert list(md.load(path).history["iteration"]) == [1, 2, 3]


def test_resuming_an_older_result_keeps_the_newer_checkpoint(path):
    older = md.load(path)
    step(path, resume=True)
    newer = path.read_bytes()
    with pytest.warns(UserWarning, match="moved to"):
        step(path, resume=older)
    assert contents(path.parent)["run.earlier-1.mddp"] == newer


@pytest.mark.parametrize("empty", [False, True])
def test_resume_true_starts_where_there_is_nothing(tmp_path, empty):
    if empty:
        (tmp_path / "run").touch()
    with warnings.catch_warnings(action="error"):
        assert len(step(tmp_path / "run", resume=True).history) == 1
    assert list(contents(tmp_path)) == ["run"]
    with pytest.raises(md.ModelError, match="Add checkpoint="):
        step(None, resume=True)


def test_a_damaged_checkpoint_is_kept_and_the_run_starts_afresh(path, saved):
    path.write_bytes(saved[:999])
    with pytest.raises(md.DataError, match="cut short"):
        step(path, resume=path)
    with pytest.warns(UserWarning, match="moved to"), pytest.warns(UserWarning, match="afresh"):
        step(path, resume=True)
    assert contents(path.parent)["run.earlier-1.mddp"] == saved[:999]


def test_a_refused_run_moves_nothing(path, saved):
    with pytest.raises(md.ModelError, match="different model"):
        step(path, md.studies.borehole(1, [9] * 12), resume=True)
    with pytest.raises(md.ModelError, match="least order"):
        step(path, cut_degree=8)
    assert contents(path.parent) == {"run.mddp": saved}


def test_a_link_to_another_file_loses_neither(tmp_path):
    (tmp_path / "data.csv").write_text("1,2")
    (tmp_path / "link").symlink_to("data.csv")
    with pytest.warns(UserWarning, match="moved to"):
        result = step(tmp_path / "link")
    assert (tmp_path / "data.earlier-1.csv").read_text() == "1,2"
    assert (tmp_path / "link").is_symlink() and md.load(tmp_path / "link").bound == result.bound


def test_two_runs_at_once_end_with_a_file_each(path):
    ahead, behind = md.load(path), step(None)
    path.unlink()
    first, second = Checkpoint(path, None), Checkpoint(path, None)
    with pytest.warns(UserWarning) as said:
        for _ in range(3):
            first.save(ahead)
            second.save(behind)
    assert len(said) == 2
    assert md.load(path).bound == behind.bound
    assert md.load(path.with_name("run.parallel-1.mddp")).bound == ahead.bound


def test_a_full_disk_keeps_the_last_checkpoint_and_the_run(tmp_path, monkeypatch):
    syncs = []

    def filling(descriptor):
        syncs.append(descriptor)
        if len(syncs) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", filling)
    with pytest.warns(UserWarning, match="No space left"):
        result = solve(md.studies.borehole(), method="moment", checkpoint=tmp_path / "run")
    assert result.status == "converged"
    assert md.load(tmp_path / "run").bound == result.history["bound"][0]
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_a_bad_checkpoint_path_is_found_at_once(tmp_path):
    with pytest.raises(md.DataError, match="no folder"):
        solve(cases.quartic(), checkpoint=tmp_path / "missing" / "run")


KILLER = """
import json, os, random, signal, sys, time
import momentddp as md
from momentddp.cli import main

def command(path):
    options = "--order 1 --method moment --tol 0 --max-iterations 2 --paths 0 --quiet --resume"
    return main(["run", "borehole", "--checkpoint", path, *options.split()])

os.chdir(sys.argv[1])
command("warm")
began = time.monotonic()
command("whole")
length, rng, seen = time.monotonic() - began, random.Random(0), []
for attempt in range(20):
    if attempt in (5, 15):  # however slow the machine has become
        command("run")
    if not (child := os.fork()):
        os._exit(command("run"))
    time.sleep(rng.uniform(0, length))
    os.kill(child, signal.SIGKILL)
    killed = os.WIFSIGNALED(os.wait()[1])
    if os.path.exists("run"):
        result = md.load("run")
        seen.append((result.bound, len(result.history), killed))
assert command("run") == 0
print(json.dumps(seen))
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_one_command_killed_and_rerun_twenty_times_only_gains(tmp_path):
    words = [sys.executable, "-c", KILLER, tmp_path]
    done = subprocess.run(words, check=True, timeout=300, capture_output=True, text=True)
    bounds, iterations, killed = zip(*json.loads(done.stdout.splitlines()[-1]), strict=True)
    last = md.load(tmp_path / "run")
    assert [*bounds, last.bound] == sorted([*bounds, last.bound])
    assert list(iterations) == sorted(iterations) and iterations[0] < iterations[-1]
    assert any(killed) and not done.stderr and not list(tmp_path.glob("run.*"))
    assert md.load(tmp_path / "whole").bound <= last.bound < 41361.67
