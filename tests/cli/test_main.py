import errno
import os
import subprocess
import sys

import pytest

import letplan
from letplan.cli.main import COMMANDS
from letplan.model.about import __version__
from tests.stored import run, start


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help(name):
    result = run(name, "--help")
    assert result.exit_code == 0 and f" {name} [OPTIONS]" in result.stdout


@pytest.mark.parametrize(
    ("line", "note"),
    [
        ("build p --plan a --gantry 0 --gantry 9 --plan=b", "--plan takes one value, and is given twice"),
        ("optimize c -o a --output a -ob --json --json", "--output takes one value, and is given 3 times"),
        ("export p --format a --format b --no-such-flag", "--format takes one value, and is given twice"),
    ],
)
def test_the_last_of_a_repeated_option_counts_with_a_notice(line, note):
    result = run(*line.split())
    notes = [text for text in result.stderr.splitlines() if text.startswith("Note")]
    assert notes == [f"Note: {note}. The last counts: b."] and result.exit_code == 2 and not result.stdout


def test_a_value_that_looks_like_an_option_is_no_repeat():
    assert "Note" not in run("inspect", "--config", "--config", "--set", "a=1", "--set", "b=2", "c").stderr


def test_help_imports_nothing_heavy():
    out, err = start("--help", env={"PYTHONPROFILEIMPORTTIME": "1"}).communicate()
    imported = {line.rpartition("|")[2].strip() for line in err.splitlines()}
    assert "click" in imported and not imported & {"numba", "scipy", "matplotlib", "h5py"}
    assert "not a medical device" in " ".join(out.split())


def test_a_bad_spec_is_refused_and_a_light_plan_exported_without_numba(tmp_path):
    case = letplan.phantom("brain", tmp_path / "c.h5", grid_mm=10, spot_mm=20, no_matrices=True)
    letplan.optimize(
        case, "brain.yaml", iterations=2, overrides=["min_spot_protons=0"], output=tmp_path / "plan"
    )
    for status, words in (
        (2, ("optimize", case.path, "--config", "brain.yaml", "--set", "objectives.0.structure=Typo")),
        (0, ("export", tmp_path / "plan", "--format", "dicom", "-o", tmp_path / "dicom")),
    ):
        process = start(*map(str, words), env={"PYTHONPROFILEIMPORTTIME": "1"})
        imported = {line.rpartition("|")[2].strip() for line in process.communicate()[1].splitlines()}
        assert process.returncode == status and "h5py" in imported and "numba" not in imported


def test_version_and_a_mistyped_command():
    assert run("--version").stdout == f"letplan {__version__}\n"
    result = run("optimise")
    assert result.exit_code == 2 and "Did you mean 'optimize'" in result.stderr


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (MemoryError(), 1, "Out of memory"),
        (PermissionError(errno.EACCES, "Permission denied", "a.h5"), 1, "a.h5: Permission denied"),
        (KeyboardInterrupt(), 130, "Interrupted"),
    ],
)
def test_system_errors_give_a_message(monkeypatch, error, status, words):
    import letplan.workflows.inspect  # noqa: F401

    def fail(*args, **kwargs):
        raise error

    monkeypatch.setattr(sys.modules["letplan.workflows.inspect"], "inspect", fail)
    result = run("inspect", "a.h5")
    assert result.exit_code == status and words in result.stderr


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_output_that_is_lost_to_a_full_disk_is_an_error():
    with open("/dev/full", "w") as full:
        process = start("--version", stdout=full, stderr=subprocess.PIPE)
    assert process.communicate()[1] == "Error: standard output: No space left on device.\n"
    assert process.returncode == 1
