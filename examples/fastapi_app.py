"""Streams uploads and downloads through FastAPI.

NETFS_SERVER=localhost:14000 uvicorn fastapi_app:app
curl -T photo.jpg localhost:8000/files/photo.jpg
"""

import os

from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse, StreamingResponse

import netfs
import netfs.aio

SERVER = os.environ.get("NETFS_SERVER", "localhost:14000")
app = FastAPI()


@app.put("/files/{name:path}", status_code=201)
async def upload(name: str, request: Request) -> dict[str, str]:
    # If the sender goes away half-way, nothing is stored.
    async with netfs.aio.connect(SERVER, lock_timeout="20s") as conn:
        await conn.upload(name, request.stream())
    return {"name": name}


@app.get("/files/{name:path}")
async def download(name: str) -> StreamingResponse:
    conn = netfs.aio.connect(SERVER)
    await conn.stat(name)  # so that a missing file is a 404, not an empty 200
    return StreamingResponse(conn.stream(name), media_type="application/octet-stream")


@app.exception_handler(netfs.NotFound)
async def not_found(request: Request, error: Exception) -> JSONResponse:
    return JSONResponse({"error": str(error)}, 404)
