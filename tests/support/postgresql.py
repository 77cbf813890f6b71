"""A PostgreSQL server on loopback, whose user is ``shop``."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psycopg

from support import programs
from support.processes import Process


class PostgreSQL(Process):
    def _is_ready(self):
        return "ready to accept connections" in self.log

    def stop(self):
        return super().stop(signal.SIGINT)


def connect(port):
    return psycopg.connect(host="127.0.0.1", port=port, user="shop", dbname="postgres")


@contextlib.contextmanager
def running():
    tools = Path(programs.require("postgres")).resolve().parent
    # It refuses to run as root, and another user cannot enter pytest's folders.
    who = {"user": "nobody"} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory() as place:
        if who:
            shutil.chown(place, **who)
        data, how = f"{place}/data", {"cwd": place, **who}
        initdb = [tools / "initdb", "-Ushop", "-Atrust", "-EUTF8", "--no-locale", "-N"]
        subprocess.run([*initdb, data], check=True, capture_output=True, **how)
        flags = ["-D", data, "-h", "127.0.0.1", "-p", "{port}", "-k", place, "-F"]
        server = PostgreSQL(Path(place, "log"), tools / "postgres", *flags, **how)
        with contextlib.closing(server):
            yield server.start()
