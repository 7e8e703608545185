"""A checkpoint: every batch that was asked for, and every run as it finished, in an SQLite file.

A job is resumed by doing its arithmetic again, with the model's answers taken from here. Its batches form one segment.
Where that cannot be, as after a change of the budget, a new segment starts from all the runs of the earlier ones.
Runs that an outage took are removed. So only the last batch is incomplete, and those that were answered without their
slow runs. The runs that were out at each answer are noted, which fixes the order of an asynchronous job.
The stored format calls a segment a `leg`.
"""

import hashlib
import json
import math
import os
import sqlite3
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary, finalize

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from torchlis.files.locks import NoLocks, lock
from torchlis.problem.fingerprint import differences, fingerprint
from torchlis.problem.problem import InverseProblem
from torchlis.runs.batch import Batch, Finished
from torchlis.runs.failures import describe_error

FORMAT = 3
FILE = "journal.sqlite"
_APPLICATION = 0x544C4953  # "TLIS"
_DESIGNED = "designed INTEGER DEFAULT 0"  # the column that format 2 added
_ANSWERS = "answers (first INTEGER PRIMARY KEY, out TEXT NOT NULL)"  # the table that format 3 added
_UPGRADES = f"ALTER TABLE batches ADD {_DESIGNED}", f"CREATE TABLE {_ANSWERS}"  # from each format to the next
_TABLES = (
    "problem (fingerprint BLOB NOT NULL, model_id TEXT)",
    "legs (leg INTEGER PRIMARY KEY, settings TEXT NOT NULL)",
    "batches (first INTEGER PRIMARY KEY, size INTEGER, leg INTEGER, alpha REAL, seed INTEGER, kept INTEGER,"
    f" calls INTEGER, gradients INTEGER, {_DESIGNED})",
    "inputs (id INTEGER PRIMARY KEY, row BLOB NOT NULL)",
    "outputs (id INTEGER PRIMARY KEY, row BLOB NOT NULL, error TEXT)",
    _ANSWERS,
)
_OPEN: "WeakValueDictionary[Path, Journal]" = WeakValueDictionary()


class Spent(NamedTuple):
    """The model runs and gradients so far, and the id of the next run."""

    calls: int = 0
    gradients: int = 0
    next_id: int = 0


class Journal:
    """The checkpoint in a folder, which no other process can open until this one is closed."""

    def __init__(self, folder: str | os.PathLike, problem: InverseProblem, model_id: str | None) -> None:
        self.problem = problem
        self.folder = Path(folder).resolve()
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint={folder} is a file. Give a folder, which is made if it does not exist.")
        self.folder.mkdir(parents=True, exist_ok=True)
        if (earlier := _OPEN.get(self.folder)) is not None:  # a notebook's cell was run again
            earlier.close()
        self._connection: sqlite3.Connection | None = None
        held = ExitStack()
        self._release = finalize(self, held.close)  # a connection would keep its lock until the next collection
        try:
            self._connection = self._connect(held)
            self._open(model_id)
        except (sqlite3.Error, safetensors.SafetensorError, BlockingIOError) as error:
            self.close()
            if isinstance(error, BlockingIOError) or getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY":
                raise ValueError(
                    f"the checkpoint {folder} is in use by another process. Wait for it, or end it."
                ) from None
            raise ValueError(
                f"{self.folder / FILE} cannot be opened: {error}. Restore a copy, or use a new folder."
            ) from None
        except BaseException:
            self.close()
            raise
        _OPEN[self.folder] = self

    @property
    def token(self) -> str:
        """A name for the job that holds this checkpoint. It is the same for each job that goes on from it."""
        return hashlib.sha256(os.fsencode(self.folder)).hexdigest()[:16]

    def close(self) -> None:
        """Let go of the file."""
        self._release()
        self._connection = None

    def last_segment(self) -> tuple[int, dict[str, Any]]:
        """Its number and its settings; −1 and none if there is none."""
        rows = self._read("SELECT leg, settings FROM legs ORDER BY leg DESC LIMIT 1")
        return (rows[0][0], json.loads(rows[0][1])) if rows else (-1, {})

    def begin_segment(self, settings: dict[str, Any]) -> int:
        """Start the next segment, and return its number."""
        segment = self.last_segment()[0] + 1
        with self._writing() as database:
            database.execute("INSERT INTO legs VALUES (?, ?)", (segment, json.dumps(settings)))
        return segment

    def spent(self, before_segment: float = math.inf) -> Spent:
        """What was asked for in the earlier segments."""
        query = "SELECT calls, gradients, first + size FROM batches WHERE leg < ? ORDER BY first DESC LIMIT 1"
        return Spent(*next(iter(self._read(query, before_segment)), ()))

    def batches(self, segments: range | None = None, *, kept_only: bool = False) -> Iterator[Batch]:
        """Those of some segments or of all, in order."""
        segments = range(2**31) if segments is None else segments
        query = "SELECT first FROM batches WHERE leg >= ? AND leg < ? AND kept >= ? ORDER BY first"
        return (self.batch_of(first) for (first,) in self._read(query, segments.start, segments.stop, kept_only))

    def unfinished(self, before_segment: float = math.inf) -> list[Batch]:
        """The batches of the earlier segments that lack runs, in order."""
        finished = "SELECT count(*) FROM outputs WHERE id >= first AND id < first + size"
        query = f"SELECT first FROM batches WHERE leg < ? AND size > ({finished}) ORDER BY first"
        return [self.batch_of(first) for (first,) in self._read(query, before_segment)]

    def batch_of(self, run: int) -> Batch:
        """The batch that holds the run with this id, as far as it has finished."""
        query = "SELECT first, size, alpha, seed, kept, designed FROM batches WHERE first <= ? ORDER BY first DESC"
        ((first, size, alpha, seed, kept, designed),) = self._read(f"{query} LIMIT 1", run)
        inputs = self._read("SELECT row FROM inputs WHERE id >= ? AND id < ? ORDER BY id", first, first + size)
        rows = torch.stack([_row(blob, self.problem.input_dim) for (blob,) in inputs])
        batch = Batch(rows, first, math.nan if alpha is None else alpha, seed, bool(kept), designed=bool(designed))
        for run, blob, error in self._read("SELECT * FROM outputs WHERE id >= ? AND id < ?", first, first + size):
            batch.fill(Finished(torch.tensor([run - first]), _row(blob, self.problem.output_dim)[None], error))
        for (out,) in self._read("SELECT out FROM answers WHERE first = ?", first):
            batch.out = frozenset(json.loads(out))
        return batch

    def add(self, batch: Batch, segment: int, spent: Spent) -> None:
        """Number a request and note it, before any of it is run. `spent` does not count it yet."""
        ((batch.first,),) = self._read("SELECT coalesce(max(id) + 1, 0) FROM inputs")
        size = len(batch.inputs)
        values = batch.first, size, segment, batch.alpha, batch.seed, batch.kept, spent.calls + size, spent.gradients
        with self._writing() as database:
            database.execute("INSERT INTO batches VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", (*values, batch.designed))
            database.executemany("INSERT INTO inputs VALUES (?, ?)", enumerate(map(_blob, batch.inputs), batch.first))

    def record(self, batch: Batch, finished: Finished) -> None:
        """Put finished runs on the disk: all of them, or after a crash none."""
        error = None if finished.error is None else describe_error(finished.error).encode(errors="replace").decode()
        rows = zip((batch.first + finished.rows).tolist(), map(_blob, finished.outputs), strict=True)
        with self._writing() as database:
            database.executemany("INSERT INTO outputs VALUES (?, ?, ?)", ((*row, error) for row in rows))

    def record_out(self, batch: Batch) -> None:
        """Note which runs were out when a batch was answered, before anything rests on that."""
        with self._writing() as database:
            database.execute("INSERT INTO answers VALUES (?, ?)", (batch.first, json.dumps(sorted(batch.out or ()))))

    def are_latest(self, ids: Sequence[int]) -> bool:
        """Whether there are any of these ids, and no other run from the first of them on has finished."""
        return bool(ids) and self._read("SELECT count(*) FROM outputs WHERE id >= ?", ids[0]) == [(len(ids),)]

    def rewind(self, run: int, stragglers: Sequence[int]) -> None:
        """Go back to before the run with this id had finished. Later batches, which rest on its outputs, are dropped.

        Their inputs stay, so that no id is given out twice. The `stragglers` with these ids count as not made too.
        """
        with self._writing() as database:
            database.execute("DELETE FROM outputs WHERE id >= ?", (run,))
            database.execute("DELETE FROM batches WHERE first > ?", (run,))
            database.executemany("DELETE FROM outputs WHERE id = ?", zip(stragglers))
            database.execute("DELETE FROM answers WHERE first >= (SELECT max(first) FROM batches)")

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        """One transaction."""
        try:
            with self._database as database:
                yield database
        except sqlite3.OperationalError as error:
            raise OSError(
                f"{self.folder / FILE} cannot be written: {error}. It holds all the earlier runs. If its disk is full, "
                "free some space. Then start the job again."
            ) from None

    @property
    def _database(self) -> sqlite3.Connection:
        if self._connection is None:
            raise ValueError(f"the checkpoint {self.folder} was closed, or opened again. Go on with a new Inversion.")
        return self._connection

    def _read(self, query: str, *values: Any) -> list[tuple]:
        try:
            return self._database.execute(query, values).fetchall()
        except sqlite3.DatabaseError as error:
            if self.folder not in _OPEN or _OPEN[self.folder] is not self:
                raise
            raise ValueError(f"{self.folder / FILE} is damaged: {error}. Restore a copy of it.") from None

    def _connect(self, held: ExitStack) -> sqlite3.Connection:
        address = (self.folder / FILE).as_uri()
        try:
            held.callback(lock(self.folder / "lock"))
        except NoLocks:
            address += "?nolock=1"
            warnings.warn(
                f"The file system of {self.folder} has no locks, so nothing keeps a second process out of this "
                "checkpoint. Use it from one process at a time.",
                stacklevel=2,
            )
        return held.enter_context(closing(sqlite3.connect(address, timeout=0.2, check_same_thread=False, uri=True)))

    def _open(self, model_id: str | None) -> None:
        with self._database as database:
            for statement in "PRAGMA trusted_schema = OFF", "PRAGMA locking_mode = EXCLUSIVE", "BEGIN EXCLUSIVE":
                database.execute(statement)
            if not self._read("SELECT name FROM sqlite_master"):
                for table in _TABLES:
                    database.execute(f"CREATE TABLE {table}")
                database.execute(f"PRAGMA application_id = {_APPLICATION}")
                database.execute(f"PRAGMA user_version = {FORMAT}")
                marks = safetensors.torch.save({k: v.contiguous() for k, v in fingerprint(self.problem).items()})
                database.execute("INSERT INTO problem VALUES (?, ?)", (marks, model_id))
        if self._read("PRAGMA application_id") != [(_APPLICATION,)]:
            raise ValueError(f"{self.folder / FILE} is not a checkpoint of torchlis. Use another folder.")
        if (version := self._read("PRAGMA user_version")[0][0]) > FORMAT:
            raise ValueError(
                f"the checkpoint {self.folder} has format {version}, newer than {FORMAT}. Upgrade torchlis."
            )
        ((marks, stored_id),) = self._read("SELECT * FROM problem")
        changed = differences(safetensors.torch.load(marks), self.problem)
        if changed := changed + [f"model_id, {stored_id!r} there"] * (stored_id != model_id):
            raise ValueError(
                f"the checkpoint {self.folder} is of a different problem: it has another {'; '.join(changed)}. "
                "Undo the change, or use a new folder. If the model is the same, pass its old runs as runs=."
            )
        if version < FORMAT:
            with self._database as database:
                for statement in "BEGIN", *_UPGRADES[version - 1 :], f"PRAGMA user_version = {FORMAT}":
                    database.execute(statement)


def model_id_of(folder: Path) -> str | None:
    """That of the checkpoint in a folder, if there is one. The file is only read."""
    path = folder.resolve() / FILE
    if not path.is_file():
        return None
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as database:  # the id never changes
            database.execute("PRAGMA trusted_schema = OFF")
            ((model_id,),) = database.execute("SELECT model_id FROM problem")
    except (sqlite3.Error, ValueError) as error:
        raise ValueError(f"{path} cannot be opened: {error}. Restore a copy of it, or remove it.") from None
    return model_id


def _blob(row: Tensor) -> bytes:
    return row.double().numpy().astype("<f8" if row.dtype == torch.float64 else "<f4").tobytes()


def _row(blob: bytes, width: int) -> Tensor:
    size = len(blob) // width
    return torch.from_numpy(np.frombuffer(blob, f"<f{size}").astype(f"=f{size}"))
