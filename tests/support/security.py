"""Tokens and certificates, made without any of our code."""

import json
import time

import jwt
import trustme
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from netfs.auth.authenticator import Authenticator
from netfs.server.tls import Certificate


class Issuer:
    def __init__(self, place, name="issuer"):
        self.name, self.key = name, ec.generate_private_key(ec.SECP256R1())
        self.pem = place / f"{name}.pem"
        self.pem.write_bytes(
            self.key.public_key().public_bytes(
                serialization.Encoding.PEM,
                serialization.PublicFormat.SubjectPublicKeyInfo,
            )
        )

    def token(self, lifetime=3600, **claims):
        claims = {"sub": "test", "exp": time.time() + lifetime, **claims}
        claims = {name: value for name, value in claims.items() if value is not None}
        return jwt.encode(claims, self.key, "ES256", {"kid": self.name})

    def full(self, lifetime=3600):
        return self.token(lifetime, read=[""], write=[""], admin=True)

    def jwk(self):
        text = jwt.algorithms.ECAlgorithm.to_jwk(self.key.public_key())
        return json.loads(text) | {"kid": self.name}

    def authenticator(self, **how):
        return Authenticator([self.key.public_key()], **how)


class Authority:
    def __init__(self, place, name="ca"):
        self._ca = trustme.CA()
        self.pem = place / f"{name}.pem"
        self.cert, self.key = place / f"{name}-cert.pem", place / f"{name}-key.pem"
        self._ca.cert_pem.write_to_path(self.pem)
        self.issue("127.0.0.1")
        self.flags = ["--tls-cert", self.cert, "--tls-key", self.key]

    def issue(self, host, **how):
        leaf = self._ca.issue_cert(host, **how)
        leaf.cert_chain_pems[0].write_to_path(self.cert)
        leaf.private_key_pem.write_to_path(self.key)

    def certificate(self):
        return Certificate(str(self.cert), str(self.key))


KEYS = """
[full]
secret = s3cr3t/+%$full
read = /
write = /
admin = true

[web]
secret = web-s3cr3t
subject = web01
read = uploads
write = uploads

[watch]
secret = watch-s3cr3t
monitor = true
"""
FULL, WEB, WATCH = "full:s3cr3t/+%$full", "web:web-s3cr3t", "watch:watch-s3cr3t"


def with_keys(place, **how):
    """Return an authenticator for ``KEYS``, which are in ``keys.ini`` there."""
    (place / "keys.ini").write_text(KEYS)
    return Authenticator([], access_keys=str(place / "keys.ini"), **how)
