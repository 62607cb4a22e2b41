"""The parallel running of cells, with a progress bar and checkpoints."""

from __future__ import annotations

import hashlib
import json
import pickle
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayes2sre._version import __version__
from bayes2sre.errors import DataError
from bayes2sre.files import PathLike, atomic_path
from bayes2sre.simulation.cells import Cell, Outcomes, join


@dataclass(frozen=True)
class _Task:
    """One part of a cell's replications: the unit that a worker runs and that a checkpoint stores."""

    cell: Cell
    part: int
    replications: int
    random_seed: int

    @property
    def _identity(self) -> bytes:
        """A hash of the cell and the part, which seeds the task's random draws."""
        return hashlib.sha256(json.dumps([type(self.cell).__name__, self.cell.labels, self.part]).encode()).digest()

    @property
    def file_name(self) -> str:
        """The name of the task's checkpoint, which changes with anything that would change its results."""
        described = self._identity + json.dumps([self.replications, self.random_seed, __version__]).encode()
        return f"{hashlib.sha256(described).hexdigest()[:24]}.npz"

    def run(self) -> tuple[str, Outcomes]:
        """Return the outcomes after the task's `file_name`, since tasks finish in any order."""
        from threadpoolctl import threadpool_limits

        # The stream depends on the cell alone, and one BLAS thread fixes the order of sums, so workers cannot matter.
        rng = np.random.default_rng([self.random_seed, *self._identity[:16]])
        with threadpool_limits(1, "blas"):
            return self.file_name, self.cell.run(rng, self.replications)


def run_cells(
    cells: Sequence[Cell],
    replications: int,
    random_seed: int,
    workers: int,
    scheduler: str | None,
    checkpoint: PathLike | None,
    progressbar: bool,
) -> list[Outcomes]:
    """Run every cell and return their outcomes in order, skipping the tasks that `checkpoint` already holds."""
    from rich.console import Console
    from rich.progress import Progress

    tasks = [
        _Task(cell, part, min(cell.part_size or replications, replications - start), random_seed)
        for cell in cells
        for part, start in enumerate(range(0, replications, cell.part_size or replications))
    ]
    folder = None if checkpoint is None else _open_folder(checkpoint)
    done: dict[str, Outcomes] = {}
    if folder is not None:
        done = {task.file_name: found for task in tasks if (found := _restore(folder / task.file_name))}
    waiting = [task for task in tasks if task.file_name not in done]
    with Progress(console=Console(stderr=True), disable=not progressbar, redirect_stdout=False) as progress:
        bar = progress.add_task("Simulating", total=len(tasks), completed=len(done))
        finished = _on_dask(waiting, scheduler) if scheduler else _on_cores(waiting, workers)
        for file_name, outcomes in finished:
            done[file_name] = outcomes
            if folder is not None:
                with atomic_path(folder / file_name) as unfinished:
                    np.savez(unfinished, **outcomes)  # type: ignore[arg-type]
            progress.advance(bar)
    return [join([done[task.file_name] for task in tasks if task.cell is cell]) for cell in cells]


def _open_folder(path: PathLike) -> Path:
    folder = Path(path).expanduser()
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot use '{path}' as the checkpoint folder: {error.strerror}.") from error
    return folder


def _restore(path: Path) -> Outcomes | None:
    """Read a task's checkpoint, or return None if it is missing or damaged."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            # NumPy before 2.2 has saved an argument of that name as if it were an estimator.
            return {name: values for name, values in stored.items() if name != "allow_pickle"}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None


def _on_cores(tasks: list[_Task], workers: int) -> Iterator[tuple[str, Outcomes]]:
    """Run the tasks in local processes, and yield each as it finishes."""
    from joblib import Parallel, delayed

    parallel = Parallel(n_jobs=workers, return_as="generator_unordered", batch_size=1)
    yield from parallel(delayed(task.run)() for task in tasks)


def _on_dask(tasks: list[_Task], address: str) -> Iterator[tuple[str, Outcomes]]:
    """Run the tasks on a Dask cluster, and yield each as it finishes. A worker with other source code is an error."""
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise DataError(
            'Running on a cluster needs Dask. In a checkout of bayes2sre, run: pip install ".[dask]"'
        ) from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot reach a Dask scheduler at {address!r}: {error}") from error

    # A worker may have any version of the package, or none. So these two functions are local, which makes Dask send
    # their code, and the task stays pickled until the versions have been compared.
    def installed_version() -> str:
        import importlib.util

        if importlib.util.find_spec("bayes2sre") is None:
            return "none"
        package = importlib.import_module("bayes2sre")
        sources = sorted(Path(str(package.__file__)).parent.rglob("*.py"), key=Path.as_posix)
        digest = hashlib.sha256("".join(path.read_text(encoding="utf-8") for path in sources).encode())
        return f"{package.__version__} (sources {digest.hexdigest()[:8]})"

    def run_if_same(wanted: str, packed: bytes) -> Any:
        return found if (found := installed_version()) != wanted else pickle.loads(packed)()

    ours = installed_version()
    with client:
        futures = [client.submit(run_if_same, ours, pickle.dumps(task.run), pure=False) for task in tasks]
        for future in as_completed(futures, loop=client.loop):
            if isinstance(result := future.result(), str):
                raise DataError(
                    f"A Dask worker has another version of bayes2sre: {result}, where this is {ours}. Install the "
                    "same one on every worker, or their results would be mixed."
                )
            yield result
