import socket

import pytest

from netfs import TimedOut
from netfs.net.sockets import SendTimeout


@pytest.mark.parametrize("sign", ["reads", "heartbeat"])
def test_a_sender_waits_for_as_long_as_its_peer_shows_life(sign):
    ours, peer = socket.socketpair()
    with ours, peer:
        for _ in range(30):
            ours.send(b"x")
        timeout = SendTimeout(ours, 1, heeds_input=True)
        for _ in range(30):
            peer.recv(1) if sign == "reads" else peer.send(b"x")
            timeout.check()
        with pytest.raises(TimedOut):
            for _ in range(10):
                timeout.check()
