"""A network in memory that delays, holds back and breaks."""

import math
import os
from collections import deque

import trio

from netfs.errors import TimedOut, Unreachable
from netfs.net.sockets import no_progress
from netfs.protocol.wire import Job

_DECISIVE = Job.COMMIT, Job.DECIDE, Job.INQUIRE, Job.VOTE


class Network:
    def __init__(self, rng):
        self.rng = rng
        #: For each node that is running, what takes its new connections.
        self.listeners = {}
        #: Nodes that stand still, and (sender, receiver) for what does not get through.
        self.stalled, self.parted = set(), set()
        self.ends = {}
        #: Seconds that are added to each message from a node.
        self.slow = {}
        #: Whether connections break by themselves.
        self.flaky = False
        #: Requests about commits that proxies have sent, each with its backend.
        self.sent = []
        #: Says which (sender, receiver, message) break their connection, in a test.
        self.breaks = lambda sender, receiver, message: False
        self._healed = trio.Event()

    def is_open(self, sender, receiver):
        stalled = sender in self.stalled or receiver in self.stalled
        return not (stalled or (sender, receiver) in self.parted)

    def heal(self, fault):
        self.stalled.discard(fault)
        self.parted.discard(fault)
        self._healed.set()
        self._healed = trio.Event()

    async def until_open(self, one, other):
        while not self.is_open(one, other):
            await self._healed.wait()

    def delay(self):
        slow = self.rng.random() < 0.03
        return self.rng.uniform(0.01, 0.1) if slow else self.rng.uniform(0.0001, 0.003)

    def breaks_at(self, message):
        """Commits and their replies are where a break does the most harm."""
        decisive = message[0] in _DECISIVE or message[5:14] == b'{"stamp":'
        return self.flaky and self.rng.random() < (0.08 if decisive else 0.002)

    def lose_messages(self, sender, receiver):
        """Drop what is on its way, and with it the rest of those connections."""
        for end in self.ends:
            if (end.peer.node, end.node) == (sender, receiver) and end.inbox:
                end.inbox.clear()
                end.is_deaf = True

    def kill(self, node):
        """Whatever it had sent may or may not get out."""
        self.listeners.pop(node, None)
        for end in [end for end in self.ends if end.node == node]:
            if self.rng.random() < 0.5:
                end.peer.inbox.clear()
            end.close()


class End:
    """What the server needs of a Channel, and the client of a Stream."""

    behind = is_deaf = False
    unsent = b""
    sent = 0

    def __init__(self, network, node, timeout):
        self._network, self.node, self.timeout = network, node, timeout
        self.inbox, self._arrived, self._closed = deque(), trio.Event(), False
        network.ends[self] = None

    async def receive(self, limit):
        with trio.move_on_after(self.timeout):
            while not self.has_input():
                if not self.inbox:
                    await self._arrived.wait()
                else:
                    await trio.sleep_until(self.inbox[0][0])
                    await self._network.until_open(self.peer.node, self.node)
            self._require_open()
            return self.inbox[0][1] and self.inbox.popleft()[1]
        raise no_progress(self.timeout)

    async def receive_past(self, limit, take):
        timeout, self.timeout = self.timeout, 0.5
        try:
            while (data := await self.receive(limit)) and take(data):
                pass
            return data
        except TimedOut:
            return None
        finally:
            self.timeout = timeout

    def post(self, data):
        self.close() if self._network.breaks_at(data) else self.offer(data)

    async def flush(self):
        pass

    async def send(self, data):
        self._require_open()
        if data and data[0] in _DECISIVE[1:]:
            self._network.sent.append((self.peer.node, data))
        staged = data and self._network.breaks(self.node, self.peer.node, data)
        if staged or (data and self._network.breaks_at(data)):
            self.close()
        elif data:
            self._post(data)

    async def send_file(self, span):
        await self.send(os.pread(span.fd, span.length, span.offset))

    def offer(self, byte):
        if not self._closed:
            self._post(byte)

    def has_input(self):
        due = self.inbox[0][0] if self.inbox else math.inf
        heard = self._network.is_open(self.peer.node, self.node)
        return self._closed or (heard and due <= trio.current_time())

    async def linger(self, seconds):
        pass

    def close(self):
        if not self._closed:
            self._closed = True
            del self._network.ends[self]
            self._post(b"")
            self._wake()

    abort = close

    def _post(self, data):
        if not self.peer.is_deaf:
            delay = self._network.delay() + self._network.slow.get(self.node, 0)
            self.peer.inbox.append((trio.current_time() + delay, data))
            self.peer._wake()

    def _wake(self):
        self._arrived.set()
        self._arrived = trio.Event()

    def _require_open(self):
        if self._closed:
            raise Unreachable("broken")


class Runtime:
    """The runtime of one life of one node."""

    blocks = False

    def __init__(self, network, node):
        self._network, self._node, self.alive = network, node, True

    async def connect(self, address, timeout):
        network = self._network
        with trio.move_on_after(timeout):
            await trio.sleep(network.delay())
            await network.until_open(self._node, address.host)
            await network.until_open(address.host, self._node)
            if not self.alive or address.host not in network.listeners:
                raise ConnectionRefusedError("refused")
            ours = End(network, self._node, timeout)
            ours.peer = End(network, address.host, timeout)
            ours.peer.peer = ours
            network.listeners[address.host](ours.peer)
            return ours
        raise TimeoutError

    async def offload(self, work, *args):
        return work(*args)

    clean_up = offload
    sleep = staticmethod(trio.sleep)
    now = staticmethod(trio.current_time)
