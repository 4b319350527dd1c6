"""A real MQTT broker on loopback, and a client that shares no code with the product."""

import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import psutil
from paho.mqtt.client import CallbackAPIVersion, Client

from tests.support.environment import free_port, require, wait_until

MOSQUITTO = shutil.which("mosquitto", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))

_AMQTT = """
import asyncio, sys
from amqtt.broker import Broker

async def main():
    listeners = {"default": {"type": "tcp", "bind": f"127.0.0.1:{sys.argv[1]}"}}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    await Broker({"listeners": listeners, "plugins": plugins}).start()
    await asyncio.Event().wait()

asyncio.run(main())
"""


class Broker:
    """Mosquitto with its default limits, or amqtt without it. Use `with Broker() as broker`.

    `settings` are lines of mosquitto.conf; giving any makes the test require Mosquitto. With `persistent`,
    sessions outlive `stop` and `restart`.
    """

    def __init__(self, *settings, persistent=False, amqtt=False):
        if settings or persistent:
            require(MOSQUITTO, "Mosquitto")
        self.is_mosquitto = bool(MOSQUITTO) and not amqtt
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._settings, self._persistent = settings, persistent
        self._folder = tempfile.TemporaryDirectory(prefix="broker-")
        self._process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
        self._folder.cleanup()

    def start(self):
        log = Path(self._folder.name, "log")
        with log.open("a") as output:
            self._process = subprocess.Popen(self._command(), stdout=output, stderr=output)
        wait_until(lambda: self._process.poll() is not None or self._listens(), "the broker to listen")
        assert self._process.poll() is None, log.read_text()
        return self

    def stop(self):
        self._end(subprocess.Popen.terminate)

    def kill(self):
        self._end(subprocess.Popen.kill)

    def restart(self):
        self.stop()
        self.start()

    def reload(self):
        """Its access list, among other things."""
        self._process.send_signal(signal.SIGHUP)

    def freeze(self):
        process = psutil.Process(self._process.pid)
        process.suspend()
        wait_until(lambda: process.status() == psutil.STATUS_STOPPED, "the broker to freeze")

    def thaw(self):
        psutil.Process(self._process.pid).resume()

    def _end(self, send):
        if self._process and self._process.poll() is None:
            send(self._process)
            if self._process.poll() is None:
                self.thaw()
            self._process.wait()

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def _command(self):
        if not self.is_mosquitto:
            return [sys.executable, "-c", _AMQTT, str(self.port)]
        lines = [
            f"user {getpass.getuser()}",  # root would otherwise turn into a user who cannot read our files
            f"listener {self.port} 127.0.0.1",
            "set_tcp_nodelay true",
            f"persistence {str(self._persistent).lower()}",
            f"persistence_location {self._folder.name}{os.sep}",
            *self._settings,
        ]
        if not any(line.startswith("allow_anonymous") for line in lines):
            lines.append("allow_anonymous true")
        path = Path(self._folder.name, "mosquitto.conf")
        path.write_text("\n".join(lines) + "\n")
        return [MOSQUITTO, "-c", str(path)]


class Subscriber:
    """Collects `messages` from topic filters, and can publish. It resubscribes after an outage.

    Use `with Subscriber(broker, "softsensor/+/estimate") as subscriber`. At the default QoS 0 the broker
    has no in-flight window to overflow when a burst comes.
    """

    def __init__(self, broker, *filters, qos=0):
        self.messages = []
        self.subscribed = threading.Event()
        self._port = broker.port
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.reconnect_delay_set(0.05, 0.2)
        client.max_inflight_messages = 0
        client.on_connect = lambda *_: client.subscribe([(topic, qos) for topic in filters or ["nothing"]])
        client.on_subscribe = lambda *_: self.subscribed.set()
        client.on_disconnect = lambda *_: self.subscribed.clear()
        client.on_message = lambda _client, _data, message: self.messages.append(message)

    def __enter__(self):
        self._client.connect("127.0.0.1", self._port)
        self._client.loop_start()
        wait_until(self.subscribed.is_set, "the subscription")
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def payloads(self, topic=None):
        return [message.payload for message in list(self.messages) if topic in (None, message.topic)]

    def json(self, topic=None):
        return [json.loads(payload) for payload in self.payloads(topic)]

    def publish(self, topic, payload, qos=1, retain=False):
        """Returns once the broker has the message. A dict or a list is sent as JSON."""
        self.publish_all([(topic, payload)], qos, retain)

    def publish_all(self, messages, qos=1, retain=False):
        """Pairs of topic and payload, without waiting for each."""
        wait_until(self.subscribed.is_set, "the connection")
        for topic, payload in messages:
            data = json.dumps(payload) if isinstance(payload, dict | list) else payload
            sent = self._client.publish(topic, data, qos, retain)
        sent.wait_for_publish(60)
