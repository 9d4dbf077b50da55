"""Chains in threads. They take turns, so that all have draws whenever the run is stopped."""

import threading
import time
from collections.abc import Callable

from ppl.runtime import resources
from ppl.runtime.job import Job, crowds_blas
from ppl.runtime.weighted import machine_for

TURN = 0.1
"""Seconds. The calling thread only waits, so it is free to hear Ctrl-C and to end each turn."""
_GRACE = 0.4


class _Crew:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.machines = {
            i: machine_for(job.program, job.options, job.shared, job.chains[i]) for i in job.unfinished()
        }
        self.busy: set[int] = set()
        self.errors: list[BaseException] = []
        self.stopping = self.dismissed = False
        self.changed = threading.Condition()

    def work(self) -> None:
        job = self.job
        while True:
            with self.changed:
                i = next((i for i in job.unfinished() if i not in self.busy), None)
                if i is None or self.stopping:
                    return
                self.busy.add(i)
                self.machines[i].pause(False)
            try:
                self.machines[i].advance(job.last_sweep, [row[i] for row in job.rows], job.first)
                chain = self.machines[i].snapshot()
                with self.changed:
                    if not self.dismissed:
                        job.chains[i] = chain
            except BaseException as error:
                self.errors.append(error)
                self.stopping = True
            with self.changed:
                self.busy.remove(i)
                if self.is_idle():
                    self.changed.notify()

    def is_idle(self) -> bool:
        return not self.busy and (self.stopping or not self.job.unfinished())

    def end_turn(self) -> None:
        for machine in self.machines.values():
            machine.pause()

    def stop(self) -> None:
        """A thread that is slow to stop is left behind, and its chain stays as it was after its last turn."""
        with self.changed:
            self.stopping = True
            self.end_turn()
            try:
                self.changed.wait_for(self.is_idle, _GRACE)
            finally:
                self.dismissed = True
                for i in self.busy:
                    self.machines[i].abandon()


def run_in_threads(job: Job, tick: Callable[[], None], seconds: float = float("inf")) -> None:
    """Bring every chain to the job's goal, or as near as `seconds` allow, and call `tick` between turns."""
    crew = _Crew(job)
    # Steps in Python would only fight for the interpreter, and the user's code may not be safe in threads.
    workers = job.options.workers or (1 if job.program.calls_python else resources.cores())
    deadline = time.monotonic() + seconds
    with resources.one_blas_thread(crowds_blas(job.program, job.options)):
        try:
            for _ in range(min(workers, len(crew.machines))):
                threading.Thread(target=crew.work, name="ppl-chain", daemon=True).start()
            while not crew.errors:
                with crew.changed:
                    if crew.changed.wait_for(crew.is_idle, TURN):
                        break
                    crew.stopping |= time.monotonic() > deadline
                    crew.end_turn()
                tick()
        finally:
            crew.stop()
    if crew.errors:
        raise crew.errors[0]
