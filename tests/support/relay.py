"""A TCP relay that can damage what passes through it."""

import contextlib
import socket
import threading


class Cut(Exception):
    """Raised by a filter: pass `last` on, and close both sides."""

    def __init__(self, last=b""):
        self.last = last


class Relay:
    """`up` and `down` see each piece, and return what is to be passed on."""

    def __init__(self, port):
        self.target = port
        self.up = self.down = lambda data: data
        self.accepted = 0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self._sockets, self._threads = [], []
        self._spawn(self._accept)

    def cut(self):
        """Break the connections that are open."""
        for sock in list(self._sockets):
            _shut(sock)

    def close(self):
        _shut(self._listener)
        self._threads[0].join()
        self.cut()
        for thread in self._threads:
            thread.join()
        for sock in [self._listener, *self._sockets]:
            sock.close()

    def _spawn(self, *call):
        self._threads.append(threading.Thread(target=call[0], args=call[1:]))
        self._threads[-1].start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, server = self._listener.accept()[0], socket.socket()
                self._sockets += [client, server]
                self.accepted += 1
                if server.connect_ex(("127.0.0.1", self.target)):
                    _shut(client)
                    continue
                self._spawn(self._pump, client, server, "up")
                self._spawn(self._pump, server, client, "down")

    def _pump(self, source, sink, direction):
        self._pass(source, sink, lambda data: getattr(self, direction)(data))

    def _pass(self, source, sink, filter):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError):
            try:
                while data := source.recv(1 << 16):
                    sink.sendall(filter(data))
            except Cut as cut:
                sink.sendall(cut.last)
        _shut(source)
        _shut(sink)


def once_after(count, act):
    """A filter that hands the piece holding byte number `count` to `act`."""
    seen = 0

    def filter(data):
        nonlocal seen
        before, seen = seen, seen + len(data)
        return act(data, count - before) if before <= count < seen else data

    return filter


def once_at(marker, act):
    """A filter that hands the first piece holding `marker` to `act`."""
    waiting = [True]

    def filter(data):
        if waiting and marker in data and waiting.pop():
            return act(data, data.index(marker))
        return data

    return filter


def flip(data, at):
    return data[:at] + bytes([data[at] ^ 0xFF]) + data[at + 1 :]


def cut(data, at):
    raise Cut(data[:at])


def _shut(sock):
    with contextlib.suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)
