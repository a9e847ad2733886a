"""What users' scripts rely on. These lists may grow, but nothing in them may change or go."""

import dataclasses
import inspect

import click
import pytest

import letplan
from letplan.cli.main import cli

# Arguments are in capitals. A flag that takes a value ends in "=", and one that had to be given in "=!".
RUNNING = "-o= --output= --force --json --threads="
MAKING = "-o=! --output=! --spot-mm= --grid-mm= --setup-mm= --range-percent= --combined --all-rows --force"
COMMANDS = {
    "demo": RUNNING,
    "optimize": "CASE --config= --method= --iterations= --set= --from= --hold= --time-limit= --check-goals "
    + RUNNING,
    "evaluate": f"CASE PLAN --config= --method= --set= --protons-per-mu= --check-goals {RUNNING}",
    "recompute": "SOURCE --case= --plan= --machine= --hu-table= --hu-kind= --grid-mm= --engine= --protons= "
    f"--config= --set= --no-report --check-goals {RUNNING}",
    "replan": "EXPORT --plan= --target= --spare= --machine= --hu-table= --hu-kind= --grid-mm= --spot-mm= "
    f"--hold= --setup-mm= --range-percent= --multi-field --config= --monte-carlo --protons= {RUNNING}",
    "inspect": "CASE --config= --set= --json",
    "models": "",
    "compare": f"CASE --config=! --methods= --iterations= --set= {RUNNING}",
    "sweep": f"CASE --config=! --let-weight=! --methods= --iterations= --set= {RUNNING}",
    "report": "RESULTS... --case= -o=! --output=! --figures= --force",
    "batch": "JOBS --workers= --scheduler= --job= --list -o= --output= --threads= --force",
    "phantom": f"SITE {MAKING}",
    "build": f"PATIENT --gantry=! --couch= --target= --hu-table= --hu-kind= {MAKING}",
    "import": "SOURCES... -o=! --output=! --spec-out= --target= --body= --let-is= --flip= --spacing-mm= "
    "--origin-mm= --protons-per-unit= --force",
    "export": "PLAN --format=! -o=! --output=! --case= --protons-per-mu= --force",
}

WRITES = "force=False, monitor=None"
RUNS = f"threads=None, output=None, {WRITES}"
MAKES = f"spot_mm=5.0, grid_mm=3.0, setup_mm=0.0, range_percent=0.0, combined=False, all_rows=False, {WRITES}"
FUNCTIONS = {
    "batch": f"jobs, output, *, workers=None, scheduler=None, index=None, threads=None, {WRITES}",
    "build": "patient, output, *, gantry_deg, couch_deg=None, target=None, hu_table=None, hu_kind=None, "
    + MAKES,
    "compare": "case, config, *, methods=('qn', 'icr', 'qn-let', 'icr-let'), iterations=None, overrides=(), "
    + RUNS,
    "evaluate": f"case, plan, config=None, *, method=None, overrides=(), protons_per_mu=None, {RUNS}",
    "export": f"plan, output, *, format, case=None, protons_per_mu=None, {WRITES}",
    "import_case": "sources, output, *, spec_out=None, target=(), body=None, let_is=None, flip=None, "
    f"spacing_xyz_mm=None, origin_xyz_mm=None, protons_per_unit=None, {WRITES}",
    "inspect": "case, config=None, *, overrides=(), monitor=None",
    "optimize": "case, config=None, *, method=None, iterations=None, overrides=(), start=None, hold=None, "
    f"time_limit_s=None, {RUNS}",
    "phantom": f"site, output, *, {MAKES}",
    "recompute": "source, *, case=None, plan=None, machine=None, hu_table=None, hu_kind=None, grid_mm=None, "
    f"engine='pencil', n_protons=None, config=None, overrides=(), report=True, {RUNS}",
    "replan": "source, *, plan=None, target=None, spare=None, machine=None, hu_table=None, hu_kind=None, "
    "grid_mm=3.0, spot_mm=5.0, hold='1%', config=None, setup_mm=None, range_percent=None, multi_field=False, "
    f"monte_carlo=False, n_protons=None, {RUNS}",
    "read_case": "path",
    "read_plan": "path",
    # The default of `methods` has since gained the spec's own method.
    "sweep": f"case, config, *, let_weights, methods=..., iterations=None, overrides=(), {RUNS}",
    "write_report": f"results, output, *, case=None, figures=None, {WRITES}",
    "Monitor.notice": "self, text",
    "Monitor.stage": "self, text",
    "Monitor.iteration": "self, done, total, objective",
    "Monitor.should_stop": "self",
}
FIELDS = {
    "Case": "name grid influence structures protons_per_unit ct_hu spots beams scenarios provenance path",
    "Plan": "method spec case_path case_fingerprint grid weights weights_optimized maps metrics history "
    "spots protons_per_unit interrupted program_version",
}


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_keeps_its_arguments_and_flags(name):
    parameters, words = cli.get_command(None, name).params, COMMANDS[name].split()
    arguments = [p for p in parameters if isinstance(p, click.Argument)]
    assert [p.nargs == -1 for p in arguments] == [word.endswith("...") for word in words if word.isupper()]
    options = [p for p in parameters if isinstance(p, click.Option)]
    flags = {flag + "=" * (not option.is_flag): option.required for option in options for flag in option.opts}
    assert {word.rstrip("!") for word in words if word.startswith("-")} <= flags.keys()
    assert {f"{flag}!" for flag, required in flags.items() if required} <= set(words)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_keeps_its_arguments_and_defaults(name):
    owner, _, method = name.partition(".")
    function = getattr(getattr(letplan, owner), method) if method else getattr(letplan, owner)
    released = inspect.signature(eval(f"lambda {FUNCTIONS[name]}: None")).parameters
    now = inspect.signature(function).parameters
    by_position = [key for key, old in released.items() if old.kind is old.POSITIONAL_OR_KEYWORD]
    assert [key for key, new in now.items() if new.kind is new.POSITIONAL_OR_KEYWORD][
        : len(by_position)
    ] == by_position
    for key, old in released.items():
        assert key in now
        assert old.default in (old.empty, now[key].default) or (
            old.default is ... and now[key].default is not old.empty
        )
    assert all(new.default is not new.empty for key, new in now.items() if key not in released)


def test_the_classes_keep_their_parts():
    for name, fields in FIELDS.items():
        assert set(fields.split()) <= {field.name for field in dataclasses.fields(getattr(letplan, name))}
    assert hasattr(letplan.Case, "n_spots")
    errors = (letplan.InputError, letplan.RunError)
    assert [error.exit_status for error in errors if issubclass(error, letplan.LetplanError)] == [2, 1]


def test_every_public_name_is_listed_and_loads():
    released = {name.partition(".")[0] for name in (*FUNCTIONS, *FIELDS)}
    assert released | {"InputError", "LetplanError", "RunError", "__version__"} <= set(letplan.__all__)
    assert all(getattr(letplan, name) for name in letplan.__all__)
