"""Reading what `--web` serves, as a program would."""

import http.client
import json
import re
import socket
from contextlib import closing
from typing import NamedTuple
from urllib.parse import urlsplit

from processes import TIMEOUT_SECONDS, wait_until

HOSTILE = [
    "<img src=x onerror=alert(1)>",
    '"><script>alert(1)</script>',
    "__proto__",
    "{{7*7}} ${7*7} \\n é 日本語",
    "W" * 64,
]


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    text: str


class Site:
    """The page at a printed address. It is always reached by loopback."""

    def __init__(self, printed):
        self.printed, parts = printed, urlsplit(printed)
        self.port, self.token = parts.port, parts.query.removeprefix("token=")
        self.url = parts._replace(netloc=f"127.0.0.1:{self.port}").geturl()

    @classmethod
    def of(cls, process):
        process.says("watch it at ")
        return cls(wait_until(lambda: re.search(r"watch it at (.*)\n", process.stderr))[1])

    def get(self, route, method="GET", **headers):
        headers = {"Authorization": f"Bearer {self.token}"} | headers
        client = http.client.HTTPConnection("127.0.0.1", self.port, timeout=TIMEOUT_SECONDS)
        with closing(client):
            client.request(method, route, headers=headers)
            answer = client.getresponse()
            return Answer(answer.status, answer.headers, answer.read().decode())

    def status(self):
        return json.loads(self.get("/status.json").text)

    def reaches(self, condition):
        return wait_until(lambda: condition(status := self.status()) and status, "a status")

    def metrics(self):
        lines = (line for line in self.get("/metrics").text.splitlines() if line[0] != "#")
        return {name: float(value) for name, value in (line.rsplit(" ", 1) for line in lines)}

    def connect(self, said=b""):
        client = socket.create_connection(("127.0.0.1", self.port), TIMEOUT_SECONDS)
        client.sendall(said)
        return client

    def stream(self):
        request = f"GET /events?token={self.token} HTTP/1.0\r\nHost: localhost\r\n\r\n"
        return self.connect(request.encode())


def events(stream):
    """Each one's name and content, until the server hangs up."""
    with stream, stream.makefile(encoding="utf-8") as lines:
        for line in lines:
            if line.startswith("event: "):
                yield line.split()[1], json.loads(next(lines).removeprefix("data: "))
