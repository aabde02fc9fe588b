"""The process between the caller and a worker. It ends the worker and all that the worker started.

The worker cannot do that itself: it may have crashed, or hang in code that holds the GIL. Nor can the caller, which
may have been killed.
"""

from __future__ import annotations

import ctypes
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from .signals import ENDING_SIGNALS, send

POLL = 0.1  # seconds. A pipe alone does not show a death, since forks may hold its other end
GLANCE = 0.002  # seconds between looks at processes that are about to end
PR_SET_CHILD_SUBREAPER = 36  # of <linux/prctl.h>


def keep(
    context: Any, work: Callable[[Connection], None], jobs: Connection, control: Connection, caller: int, grace: float
) -> None:
    """Run `work` in a child until that dies, the caller dies, or `control` says stop. Then send its exit code."""
    _stand_apart()
    worker = context.Process(target=_work_without, args=(control, work, jobs))
    worker.start()
    jobs.close()
    parent = multiprocessing.parent_process()
    assert parent is not None
    try:
        while worker.is_alive() and (sys.platform == "win32" or os.getppid() == caller):
            if wait([control, worker.sentinel, parent.sentinel], POLL):
                break
            _reap(worker)
        _end(worker, grace)
        send(control, worker.exitcode)
    finally:
        kill_group(os.getpid())


def kill_group(leader: int) -> None:
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True)
    else:
        _send(-leader, signal.SIGKILL)


def _stand_apart() -> None:
    """In a session of its own, no signal from the terminal can turn a running call into a false failure."""
    signal.set_wakeup_fd(-1)  # else the caller's event loop would take our signals for its own
    for number in ENDING_SIGNALS:
        signal.signal(number, lambda *_: None)  # SIG_IGN would be handed down to the user's programs
    if sys.platform != "win32":
        os.setsid()
    if sys.platform == "linux":  # adopt the programs that leave the session or lose their parent
        ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def _work_without(control: Connection, work: Callable[[Connection], None], jobs: Connection) -> None:
    control.close()
    work(jobs)


def _end(worker: BaseProcess, grace: float) -> None:
    """Ask first, so that `finally` blocks run and launchers such as mpirun take their own processes down."""
    assert worker.pid is not None
    if sys.platform == "win32":
        kill_group(worker.pid)
    else:
        _send(-os.getpid(), signal.SIGTERM)
        deadline, asked = time.monotonic() + grace, set[int]()
        while time.monotonic() < deadline and (worker.is_alive() or _reap(worker)):
            for orphan in set() if worker.is_alive() else _children() - asked:
                asked.add(orphan)
                with suppress(ProcessLookupError):
                    if os.getpgid(orphan) != os.getpid():
                        _send(orphan, signal.SIGTERM)
            time.sleep(GLANCE)
        worker.kill()
    worker.join()
    # The children of each one that is killed are adopted in turn.
    while _reap(worker) and sum(_send(orphan, signal.SIGKILL) for orphan in _children()):
        time.sleep(GLANCE)


def _reap(worker: BaseProcess) -> bool:
    """Collect the adopted programs that have ended. Whether any child is left."""
    if sys.platform != "linux":
        return False
    try:
        while (ended := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)) and ended.si_pid != worker.pid:
            os.waitpid(ended.si_pid, 0)
    except ChildProcessError:
        return False
    return True


def _children() -> set[int]:
    found = set()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):
            if int((process / "stat").read_bytes().rpartition(b")")[2].split()[1]) == os.getpid():
                found.add(int(process.name))
    return found


def _send(target: int, number: int) -> bool:
    try:
        os.kill(target, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True
