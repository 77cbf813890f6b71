"""Real backends and proxies, each a process."""

import io

from support.data import eventually, files_in
from support.raw import Raw


class Fleet:
    def __init__(self, spawn, configure, place):
        self._spawn, self._configure, self._place = spawn, configure, place
        self.backends = []

    def backend(self, name, *flags):
        backend = self._spawn("serve", self._place / name, *flags)
        backend.folder = self._place / name
        self.backends.append(backend)
        return backend

    def proxy(self, *flags, backends=None, **how):
        listed = [getattr(b, "address", b) for b in backends or self.backends]
        proxy = self._spawn("proxy", *(f"-b{each}" for each in listed), *flags, **how)
        # It serves after two seconds, even if a slow backend has yet to answer.
        if not any(str(flag).startswith("--etcd") for flag in flags):
            eventually(
                lambda: all(f"backend {each} is" in proxy.log for each in listed)
            )
        proxy.conn = self._configure(proxy).connect()
        return proxy

    def converges(self, expected):
        def agree():
            try:
                return all(files_in(b.folder) == expected for b in self.backends)
            except FileNotFoundError:  # repair removed it under our eyes
                return False

        return eventually(agree)


def ask(server, job="status", **header):
    client = Raw(server.port)
    try:
        return client.hello().call(job, **header)
    finally:
        client.close()


def states(proxy):
    return [backend["state"] for backend in ask(proxy)["backends"]]


def healthy(proxy):
    """Wait until every backend is up and has caught up."""
    eventually(lambda: not ask(proxy)["problems"])


def store(conn, files):
    """Apply {name: content, or None to delete} in one transaction."""
    with conn:
        for name, data in files.items():
            conn.delete(name) if data is None else conn.upload(name, io.BytesIO(data))


def served(conn):
    return {file.name: conn.read(file.name) for file in conn.list()}


def conflicts(backend):
    found = files_in(backend.folder / ".netfs/conflicts")
    return {name.partition("/")[2]: data for name, data in found.items()}
