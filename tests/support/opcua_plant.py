"""An independent OPC UA server in its own process, to be killed, frozen and restarted."""

import atexit
import json
import os
import socket
import subprocess
import sys
from functools import cache
from pathlib import Path

import psutil

from tests.support.environment import free_port


def _new_nursery():
    script = Path(__file__).with_name("opcua_plant_process.py")
    nursery = subprocess.Popen([sys.executable, script], stdin=subprocess.PIPE, text=True)
    atexit.register(nursery.communicate)
    return nursery


_nursery = cache(_new_nursery) if hasattr(os, "fork") else _new_nursery
"""A process that builds a server once, which takes seconds, and forks a copy for each start."""


class Plant:
    """`with Plant({"T": 20.0}) as plant:` serves `plant.node("T")` on `plant.url`.

    `certificate` is a pair of paths (certificate, key) and turns security on; `login` is (user, password).
    Every call blocks: from an event loop, run `restart` in a thread.
    """

    def __init__(self, tags=None, *, namespace="urn:plant", certificate=None, login=None):
        self.url = f"opc.tcp://127.0.0.1:{free_port()}"
        self._tags = {name: {"value": value} for name, value in (tags or {}).items()}
        self._settings = {"url": self.url, "namespace": namespace, "certificate": certificate, "login": login}
        self._process = None

    def __enter__(self):
        self.restart()
        return self

    def __exit__(self, *_):
        self.kill()

    def node(self, name):
        return f"nsu={self._settings['namespace']};s={name}"

    def restart(self, *, shift=False, late=()):
        """Start, with the tags' last values. `shift` moves the namespace; `late` tags wait for `add`."""
        self.kill()
        with socket.create_server(("127.0.0.1", 0)) as listener:
            listener.settimeout(120)
            print(listener.getsockname()[1], file=_nursery().stdin, flush=True)
            with listener.accept()[0] as connection:
                self._line = connection.makefile("rw")
        tags = {name: tag for name, tag in self._tags.items() if name not in late}
        settings = {**self._settings, "tags": tags, "shift": shift, "decoys": list(self._tags)}
        self._process = psutil.Process(self._ask(settings))

    def kill(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._line.close()
            self._process = None

    def freeze(self):
        self._process.suspend()

    def thaw(self):
        self._process.resume()

    def add(self, name, value, kind=None, writable=False):
        """Returns the node id. `kind` names an OPC UA type; a DateTime's value is seconds since 1970."""
        self._tags[name] = {"value": value, "kind": kind, "writable": writable}
        self._call("add", name=name, **self._tags[name])
        return self.node(name)

    def set(self, name, value, status="Good", source_time="now"):
        """While the server is down, this sets the value that it comes back with."""
        self._tags[name]["value"] = value
        if self._process is not None:
            self._call("set", name=name, value=value, status=status, source_time=source_time)

    def set_many(self, changes):
        """Each is (name, value, status, source time, server time), or the first few of these."""
        self._call("set_many", changes=changes)

    def download(self, program):
        """Replaces the numbered tags, as loading a PLC does. `program` maps each number to ("folder/name", value)."""
        self._call("download", program=list(program.items()))

    def present_certificate(self, der):
        self._call("present_certificate", der=der.hex())

    def declare(self, name, data_type):
        """Gives a tag another DataType, such as an abstract one."""
        self._call("declare", name=name, data_type=data_type)

    def add_result(self, name, amounts, sampled, remark=None):
        """A structure, with Remark (optional), State, Peaks (each a Name and an Amount) and Sampled."""
        self._call("add_result", name=name, value=[amounts, sampled, remark])
        return self.node(name)

    def add_encoded(self, name, layout, fields, body):
        self._call("add_encoded", name=name, layout=layout, fields=fields, body=body.hex())
        return self.node(name)

    def get(self, name):
        return self._call("get", name=name)

    def writes(self):
        """Every [name, value] that clients have tried to write, in order."""
        return self._call("writes")

    def sessions(self):
        return self._call("sessions")

    def subscriptions(self):
        return self._call("subscriptions")

    def stall_subscriptions(self):
        """The present subscriptions fall silent, while reads still work."""
        self._call("stall_subscriptions")

    def set_state(self, state):
        self._call("set_state", state=state)

    def set_skew(self, seconds, shown=True):
        """Without `shown` only its timestamps give the server's clock away."""
        self._call("set_skew", seconds=seconds, shown=shown)

    def set_service_level(self, level):
        self._call("set_standard", name="Server_ServiceLevel", value=level)

    def set_start_time(self, seconds):
        self._call("set_standard", name="Server_ServerStatus_StartTime", value=seconds)

    def fault(self, **faults):
        """`opcua_plant_faults.NONE` lists them."""
        self._call("fault", **faults)

    def silence(self, name):
        """The present subscriptions are told no more of this tag."""
        self._call("silence", name=name)

    def record(self, *names):
        """From now on each `set` of these tags goes into their history."""
        self._call("record", names=names)

    def claim_to_record(self, name):
        self._call("claim_to_record", name=name)

    def forget(self, name, count):
        """The tag's last records never reached the historian."""
        self._call("forget", name=name, count=count)

    def set_habits(self, *habits):
        """Those of `opcua_plant_history.Historian`."""
        self._call("set_habits", habits=habits)

    def recover(self):
        """From every fault, habit, skew and service level, and from the sessions that a cut network left behind."""
        self._call("recover")

    def _call(self, command, **arguments):
        return self._ask([command, arguments])

    def _ask(self, message):
        self._line.write(json.dumps(message, default=str) + "\n")
        self._line.flush()
        return json.loads(self._line.readline())
