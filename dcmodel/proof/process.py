"""Starts the processes in which SCIP runs, and keeps them from one proof to the next.

They are plain subprocesses. Unlike those of `multiprocessing`, they need no main guard, and a
daemonic worker of joblib or Dask may start them.
"""

import atexit
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Any, Self

from dcmodel.proof import worker
from dcmodel.proof.prover import MEMORY
from dcmodel.signals import unswallowed_signals

LATE = 0.5  # seconds beyond a deadline, after which SCIP is given up
_KEPT = 2  # idle processes
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_idle: dict[int, list["Process"]] = {}  # by their owner, as a fork must not use its parent's


class Failed(Exception):
    """SCIP gave no answer. The message finishes a sentence that begins with its name."""


class Late(Failed):
    """It only ran out of time."""


class Process:
    def __init__(self) -> None:
        self.owner = os.getpid()
        try:
            self.popen: Any = subprocess.Popen(
                [sys.executable, "-P", worker.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | _ONE_THREAD,
                start_new_session=True,  # Ctrl-C in a terminal is for us alone.
            )
        except OSError as error:
            raise Failed(f"could not be started ({error})") from error
        self.due: float | None = None  # the time by which it owes an answer
        self.answers: queue.SimpleQueue = queue.SimpleQueue()
        self.listener = threading.Thread(target=self._listen, daemon=True)
        self.listener.start()
        self._send(([str(path) for path in sys.path], MEMORY))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.release()

    def _listen(self) -> None:
        with self.popen.stdout as stream, suppress(Exception):
            while stream.readline() not in (b"", worker.GREETING[1:]):
                pass
            while True:
                self.answers.put(pickle.load(stream))
        self.answers.put(None)

    def _send(self, request: tuple) -> None:
        with unswallowed_signals(), suppress(OSError):  # The listener reports a death.
            pickle.dump(request, self.popen.stdin)
            self.popen.stdin.flush()

    def solve(self, patience: float, key: str, model: tuple | None, *arguments: Any) -> tuple:
        self.ask(patience, key, model, *arguments)
        return self.answer()

    def ask(self, patience: float, key: str, model: tuple | None, *arguments: Any) -> None:
        """Have it call `Session.solve` on the session of that key, which a model replaces."""
        self.due = time.perf_counter() + patience
        self._send((patience + 1, key, model, arguments))

    def answer(self) -> tuple:
        """Raises `Failed`, and ends the process, unless it answers within the patience."""
        assert self.due is not None
        try:
            answer = self.answers.get(timeout=max(self.due - time.perf_counter(), 0.0))
        except queue.Empty:
            self.end()
            raise Late("did not answer in time") from None
        if isinstance(answer, tuple):
            self.due = None
            return answer
        self.end()
        if answer is not None:
            raise Failed(f"failed ({answer})")
        code = self.popen.returncode
        cause = signal.strsignal(-code) if code < 0 else f"exit code {code}"
        raise Failed(f"crashed ({cause})")

    def end(self) -> None:
        self.popen.kill()
        self.popen.wait()
        with suppress(OSError):
            self.popen.stdin.close()

    def release(self) -> None:
        """Free its model, and keep it for the next proof, unless it is still at work."""
        if self.owner != os.getpid() or self.popen.poll() is not None:
            return
        idle = _idle.setdefault(self.owner, [])
        if len(idle) < _KEPT and self.due is None:
            self._send(())
            idle.append(self)
        else:
            self.end()


def take_process() -> Process:
    """An idle one that is still alive, or else a new one."""
    idle = _idle.setdefault(os.getpid(), [])
    with suppress(IndexError):
        while (process := idle.pop()).popen.poll() is not None:
            process.end()
        return process
    return Process()


@atexit.register
def _end_idle() -> None:
    for process in _idle.pop(os.getpid(), []):
        process.end()
