"""A file, partial copies of it, and real processes to exchange them."""

import json
import os
import re
import socket
import threading
from contextlib import suppress

import numpy as np
from processes import wait_until

from swapmeet.lab import scatter

KIB, MIB = 1 << 10, 1 << 20


def random_bytes(size, seed=0):
    return np.random.default_rng(seed).bytes(size)


class Scene:
    """Peers are numbered from 1. With `pattern=None` the test writes their files itself."""

    def __init__(self, swapmeet, folder, peers, size=MIB, pattern="random:0.3", **scattering):
        folder.mkdir(exist_ok=True)
        self.content = random_bytes(size, scattering.get("seed", 0))
        self.file, self.ticket_file = folder / "original.bin", folder / "ticket"
        self.file.write_bytes(self.content)
        self.manifest_file, self._report_file = folder / "manifest", folder / "report.json"
        self.manifest, paths = scatter(
            self.file, folder, peers, pattern=pattern or "random:0", **scattering
        )
        self.manifest.save(self.manifest_file)
        self.paths = dict(enumerate(paths.values(), 1))
        for path in self.paths.values() if pattern is None else ():
            path.unlink(missing_ok=True)
        self._swapmeet = swapmeet

    def coordinator(self, *options, peers=None, **launch):
        return self._swapmeet(
            *("coordinator", self.manifest_file, "--peers", peers or len(self.paths)),
            *("--ticket-file", self.ticket_file, "--report", self._report_file, *options),
            **launch,
        )

    def peer(self, number, *options, **launch):
        joining = () if "--ticket" in options else ("--ticket-file", self.ticket_file)
        return self._swapmeet(
            "peer", self.paths[number], "--name", f"peer{number}", *joining, *options, **launch
        )

    def peers(self, *options):
        return [self.peer(number, *options) for number in self.paths]

    def finishes(self, *processes, numbers=None):
        for process in processes:
            process.exits(0)
        for number in numbers or self.paths:
            assert self.paths[number].read_bytes() == self.content
            assert list(self.paths[number].parent.glob("*swapmeet*")) == []

    @property
    def ticket(self):
        wait_until(self.ticket_file.exists, "the ticket file")
        return self.ticket_file.read_text().strip()

    def ticket_through(self, port):
        return re.sub(r":\d+/", f":{port}/", self.ticket, count=1)

    @property
    def report(self):
        return json.loads(self._report_file.read_text())

    def part(self, number):
        return self.paths[number].with_name(self.paths[number].name + ".swapmeet-part")

    def right_blocks(self, path):
        with suppress(FileNotFoundError):
            held, step = path.read_bytes(), self.manifest.block_size
            starts = range(0, len(self.content), step)
            return sum(held[at : at + step] == self.content[at : at + step] for at in starts)
        return 0

    def until_under_way(self, number):
        """Wait until this peer has gained a block from the others."""
        before = self.right_blocks(self.paths[number])
        files = (self.paths[number], self.part(number))
        wait_until(lambda: max(map(self.right_blocks, files)) > before, "a first block")


class Relay:
    """A TCP relay on loopback that counts bytes, and can slow down what goes to its clients."""

    def __init__(self, target_port, down_bytes_per_second=None, answer=lambda connect: None):
        """`answer` may reply to a client's CONNECT in the broker's place, and so turn it away."""
        self._answer = answer
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        self._target, self._rate = ("127.0.0.1", target_port), down_bytes_per_second
        self._sizes = {"up": [], "down": []}
        self._sockets = [self._server]
        self._closed = threading.Event()
        threading.Thread(target=self._accept, daemon=True).start()

    def carried(self, direction):
        return sum(self._sizes[direction])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._closed.set()
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._server.accept()[0]
                if (reply := self._answer(client.recv(KIB, socket.MSG_PEEK))) is not None:
                    with client:
                        client.recv(KIB)
                        client.sendall(reply)
                    continue
                broker = socket.create_connection(self._target)
                self._sockets += [client, broker]
                for route in ((client, broker, "up"), (broker, client, "down")):
                    threading.Thread(target=self._pump, args=route, daemon=True).start()

    def _pump(self, source, sink, direction):
        rate = self._rate if direction == "down" else None
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while chunk := source.recv(4 * KIB if rate else MIB):
                self._sizes[direction].append(len(chunk))
                sink.sendall(chunk)
                if rate:
                    self._closed.wait(len(chunk) / rate)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)


def overwrite(path, offset, content):
    with path.open("r+b") as file:
        file.seek(offset, os.SEEK_SET)
        file.write(content)
