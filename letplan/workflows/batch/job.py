"""One job of a batch. It runs in a process of its own, so that a crash or a kill costs only that job."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from letplan.formats.native.batch_table import plan_of
from letplan.formats.native.job_keys import as_job_key
from letplan.formats.native.jobs import Job
from letplan.model.arguments import spelled
from letplan.model.errors import LetplanError
from letplan.system.locks import locked
from letplan.system.process import run_module, serve
from letplan.workflows.batch.cohort import aliases_of, match_organs
from letplan.workflows.batch.commands import finished_metrics, from_a_batch, write_output
from letplan.workflows.batch.inputs import inputs_digest

ATTEMPTS = 3  # of a job whose process or worker dies


@dataclass(frozen=True)
class JobResult:
    status: str  # done, failed or pending
    reason: str = ""
    metrics: dict[str, Any] = field(default_factory=dict)
    skipped: bool = False  # done by an earlier run
    organs: dict[str, list[str]] = field(default_factory=dict)  # the structures that fit each of the aliases


@dataclass(frozen=True)
class Settings:
    """What the batch's caller asked for, for every job."""

    threads: int | None = None
    force: bool = False  # run a job again even if its result is up to date
    force_as_typed: str = "force=True"  # for messages, which are made in other processes

    def spelling(self, name: str, value: object) -> str:
        """A job's messages name the keys of the job list, which is where its user can mend it."""
        return self.force_as_typed if name == "force" else as_job_key(name, value)


def run_job(job: Job, folder: Path, settings: Settings, stopped: Callable[[], bool]) -> JobResult:
    """Brings the job's output in the batch's absolute `folder` up to date."""
    try:
        with spelled(settings.spelling):
            inputs, aliases = inputs_digest(job), aliases_of(job)
    except (LetplanError, OSError, ValueError) as error:  # the last for a path that the system cannot spell
        return JobResult("failed", str(error))
    output = folder / job.output
    result = _finished(job, output, inputs, settings) or _in_a_process(job, output, inputs, settings, stopped)
    return replace(result, organs=match_organs(aliases, plan_of(result.metrics).get("structures", ())))


def _in_a_process(
    job: Job, output: Path, inputs: str, settings: Settings, stopped: Callable[[], bool]
) -> JobResult:
    order = {"job": asdict(job), "output": str(output), "inputs": inputs, "settings": asdict(settings)}
    for _ in range(ATTEMPTS):
        ending = run_module(__name__, order, stopped)
        if ending.answer is not None:
            return JobResult(**ending.answer)
        if stopped():
            return JobResult("pending")
        if ending.status >= 0:
            return JobResult("failed", f"The job's process ended with status {ending.status}: {ending.error}")
    hint = " This is how the system ends a process when memory runs out." if ending.status == -9 else ""
    return JobResult(
        "failed", f"The job's process was killed {ATTEMPTS} times, last by signal {-ending.status}.{hint}"
    )


def _finished(job: Job, output: Path, inputs: str, settings: Settings) -> JobResult | None:
    metrics = None if settings.force else finished_metrics(job, output, inputs)
    return None if metrics is None else JobResult("done", metrics=metrics, skipped=True)


def _work(job: Job, output: Path, inputs: str, settings: Settings) -> JobResult:
    # Another batch may be at the same job, or the process of a worker that has just died.
    with locked(output.resolve(), wait=True):
        if finished := _finished(job, output, inputs, settings):
            return finished
        force = settings.force or from_a_batch(job, output)
        return JobResult("done", metrics=write_output(job, output, inputs, settings.threads, force))


def carry_out(order: dict[str, Any]) -> dict[str, Any]:
    """What the job's process does."""
    settings = Settings(**order["settings"])
    try:
        with spelled(settings.spelling):
            result = _work(Job(**order["job"]), Path(order["output"]), order["inputs"], settings)
    except (LetplanError, OSError) as error:
        result = JobResult("failed", str(error))
    except MemoryError:
        result = JobResult("failed", "Out of memory.")
    return asdict(result)


if __name__ == "__main__":
    serve(carry_out)
