"""Times one large transfer by a product's own client, and prints its seconds.

Run as a script, since score.netfs lives in another environment:
``transfer.py MODULE|http ADDRESS upload|download NAME FILE``.
"""

import http.client
import importlib
import os
import shutil
import sys
import time


def by_http(address: str, verb: str, name: str, file) -> None:
    conn = http.client.HTTPConnection(address, blocksize=1 << 20)
    if verb == "upload":
        size = os.fstat(file.fileno()).st_size
        conn.request("PUT", f"/{name}", file, {"Content-Length": str(size)})
        assert conn.getresponse().status < 300
    else:
        conn.request("GET", f"/{name}")
        shutil.copyfileobj(conn.getresponse(), file, 1 << 20)


def main(module: str, address: str, verb: str, name: str, path: str) -> None:
    if module != "http":
        conn = importlib.import_module(module).init({"server": address}).connect()
    with open(path, "rb" if verb == "upload" else "wb") as file:
        started = time.perf_counter()
        if module == "http":
            by_http(address, verb, name, file)
        elif verb == "upload":
            conn.upload(name, file)
            conn.commit()
        else:
            conn.download(name, file)
        print(time.perf_counter() - started)


if __name__ == "__main__":
    main(*sys.argv[1:])
