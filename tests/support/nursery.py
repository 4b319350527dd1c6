"""Commands as real processes, forked from one that has already imported the daemon. Each is spared a second or two."""

import atexit
import gc
import json
import os
import subprocess
import sys
from functools import cache
from importlib import import_module
from pathlib import Path

import psutil


class Forked(psutil.Process):
    """Like `psutil.Popen`. `prelude` is Python that runs before the command."""

    def __init__(self, arguments, output, env=None, prelude=""):
        self._status = None
        super().__init__(_ask(["start", arguments, str(output), dict(env or os.environ), str(Path.cwd()), prelude]))

    def poll(self):
        if self._status is None:
            self._status = _ask(["poll", self.pid])
        return self._status

    def wait(self, timeout=60):
        from tests.support.environment import wait_until

        wait_until(lambda: self.poll() is not None, "the process to end", timeout)
        return self._status


@cache
def _nursery():
    nursery = subprocess.Popen(
        [sys.executable, "-P", __file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )
    atexit.register(nursery.communicate)
    return nursery


def _ask(request):
    print(json.dumps(request), file=_nursery().stdin, flush=True)
    return json.loads(_nursery().stdout.readline())


def _serve():
    """Returns in each child, with its request. The nursery itself ends with its input."""
    for line in sys.stdin:
        kind, *request = json.loads(line)
        if kind == "poll":
            ended, status = os.waitpid(request[0], os.WNOHANG)
            answer = os.waitstatus_to_exitcode(status) if ended else None
        elif not (answer := os.fork()):
            return request
        print(json.dumps(answer), flush=True)
    sys.exit()


def _become(arguments, output, env, folder, prelude):
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for stream in (1, 2):
        os.dup2(os.open(output, os.O_WRONLY | os.O_APPEND), stream)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(env)
    sys.argv[1:] = arguments
    exec(prelude, {})
    import_module("softsensor.cli.app").main()


if __name__ == "__main__":
    for module in ("cli.app", "service.serve", "observers.kalman.ekf"):
        import_module(f"softsensor.{module}")
    gc.freeze()
    _become(*_serve())
