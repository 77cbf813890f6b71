"""A real S3 server on loopback: ``rclone serve s3``, whose buckets are folders."""

import functools
import itertools
import os

from botocore.loaders import create_loader

from support import programs
from support.processes import Process

KEY, SECRET = "tester", "not-much-of-a-secret"
#: Or each client would spend a tenth of a second parsing the description of S3.
_shared_loader = functools.cache(create_loader)


class S3Server(Process):
    def __init__(self, place):
        rclone = programs.require("rclone")
        self._root, self._numbers = place / "buckets", itertools.count()
        self._root.mkdir()
        super().__init__(
            place / "rclone.log",
            *(rclone, "serve", "s3", self._root),
            *("--addr", "127.0.0.1:{port}", "--auth-key", f"{KEY},{SECRET}"),
            # So that it sees at once what a test writes to its folder.
            *("--dir-cache-time", "0s"),
            env={"HOME": str(place), "RCLONE_CONFIG": os.devnull},
        )
        self.endpoint = f"http://{self.address}"

    def bucket(self):
        """Return the folder of a new bucket, which has the folder's name."""
        (folder := self._root / f"bucket-{next(self._numbers)}").mkdir()
        return folder

    def admit(self, monkeypatch):
        """Give boto3 our credentials, and nowhere else to look or to go."""
        settings = {
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_MAX_ATTEMPTS": "1",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "BOTO_CONFIG": os.devnull,
            "HOME": str(self._root.parent),
        }
        for name, value in settings.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setattr("botocore.session.create_loader", _shared_loader)
        return self
