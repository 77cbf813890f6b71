"""Stores and serves files with Flask.

NETFS_SERVER=localhost:14000 flask --app flask_app run --port 8000
curl -T photo.jpg localhost:8000/files/photo.jpg
"""

import os

from flask import Flask, Response, request, send_file

import netfs

files = netfs.init(
    {"server": os.environ.get("NETFS_SERVER", "localhost:14000"), "lock_timeout": "20s"}
)
app = Flask(__name__)


@app.put("/files/<path:name>")
def upload(name: str) -> tuple[dict[str, str], int]:
    with files.connect() as conn:
        conn.upload(name, request.stream, size=request.content_length)
    return {"name": name}, 201


@app.get("/files/<path:name>")
def download(name: str) -> Response:
    return send_file(files.connect().open(name, "rb"), "application/octet-stream")


@app.errorhandler(netfs.NotFound)
def not_found(error: Exception) -> tuple[dict[str, str], int]:
    return {"error": str(error)}, 404
