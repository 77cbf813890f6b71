"""HTTP clients for the gateway."""

import socket
import ssl
import subprocess

import httpx
from prometheus_client.parser import text_string_to_metric_families

ASSETS = "/api/v1/assets"


def http_client(server, token=None, ca=None):
    return httpx.Client(
        base_url=f"{'https' if ca else 'http'}://{server.http.address}",
        headers={"Authorization": f"Bearer {token}"} if token else {},
        verify=ssl.create_default_context(cafile=ca) if ca else False,
        timeout=60,
    )


def curl(*arguments, **how):
    command = ["curl", "-q", "-sS", "--max-time", "60", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, **how)


def verbatim(server, request):
    """Send bytes as they are, and return all that comes back."""
    with socket.create_connection(("127.0.0.1", server.http.port), 60) as sock:
        sock.sendall(request)
        sock.shutdown(socket.SHUT_WR)
        with sock.makefile("rb") as file:
            return file.read()


def metrics(client):
    """Return the samples by (name, *label values), the labels in order of name."""
    text = client.get("/metrics").raise_for_status().text
    return {
        (
            sample.name,
            *(value for _, value in sorted(sample.labels.items())),
        ): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
