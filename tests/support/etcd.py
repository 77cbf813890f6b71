"""Real etcd, as processes on loopback."""

import atexit
import functools
import os
import shutil
import tempfile
from pathlib import Path

import httpx
import pytest

from support.data import eventually
from support.processes import Endpoint, Process

needs_etcd = pytest.mark.needs("etcd")


class Member(Process):
    def __init__(self, place, name, authority=None):
        super().__init__(place / f"{name}.log")
        self.name, self.folder, self.peer = name, place / name, Endpoint()
        self.url = f"{'https' if authority else 'http'}://{self.address}"
        self.peer_url = f"http://{self.peer.address}"
        self._popen = {"env": os.environ | {"ETCD_UNSUPPORTED_ARCH": "arm64"}}

    def configure(self, members, flags):
        peers = ",".join(f"{member.name}={member.peer_url}" for member in members)
        self.command = [
            "etcd",
            f"--name={self.name}",
            f"--data-dir={self.folder}",
            f"--listen-client-urls={self.url}",
            f"--advertise-client-urls={self.url}",
            f"--listen-peer-urls={self.peer_url}",
            f"--initial-advertise-peer-urls={self.peer_url}",
            f"--initial-cluster={peers}",
            *flags,
        ]

    def close(self):
        super().close()
        self.peer.close()


class EtcdServers:
    def __init__(self, place, count=1, *flags, verify=None):
        """With `verify`, an SSL context, they are reached by TLS."""
        place.mkdir(exist_ok=True)
        self.members = [Member(place, f"etcd{n}", verify) for n in range(count)]
        self.urls = [member.url for member in self.members]
        self._http = httpx.Client(verify=verify or False, trust_env=False, timeout=30)
        for member in self.members:
            member.configure(self.members, flags)

    def start(self):
        for member in self.members:
            member.start()
        eventually(self.leader)
        return self

    def stop(self):
        for member in self.members:
            member.stop()

    def back_up(self, backup):
        """Copy the first member's data to `backup`, between a stop and a start."""
        self.stop()
        shutil.copytree(self.members[0].folder, backup)
        self.start()

    def restore(self, backup):
        """Put `backup` in the place of the first member's data, and start again."""
        self.stop()
        shutil.rmtree(data := self.members[0].folder)
        backup.rename(data)
        self.start()

    def close(self):
        self._http.close()
        for member in self.members:
            member.close()

    def call(self, path, member=None, **request):
        url = (member or self.members[0]).url
        return self._http.post(f"{url}/v3/{path}", json=request).json()

    def leader(self):
        for member in self.members:
            if member.process.poll() is None:
                try:
                    status = self.call("maintenance/status", member)
                except httpx.HTTPError:
                    continue
                # With users, newer etcd tells only them; by then it has a leader.
                if "user name is empty" in status.get("message", ""):
                    return member
                if status.get("leader", 0) == status.get("header", {}).get("member_id"):
                    return member
        return None


@functools.cache
def shared():
    """One member with its default limits, for tests that each use their own prefix."""
    place = tempfile.mkdtemp(prefix="netfs-etcd-")
    atexit.register(shutil.rmtree, place)
    servers = EtcdServers(Path(place))
    atexit.register(servers.close)
    return servers.start()
