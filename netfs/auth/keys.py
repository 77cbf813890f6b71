"""ES256 keys in PEM files."""

import re

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from netfs.errors import InvalidArgument
from netfs.util import textfiles

PublicKey = ec.EllipticCurvePublicKey
PrivateKey = ec.EllipticCurvePrivateKey


def generate() -> tuple[bytes, bytes]:
    """Return a new private key and its public key."""
    key, pem = ec.generate_private_key(ec.SECP256R1()), serialization.Encoding.PEM
    plain = serialization.NoEncryption()
    return (
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain),
        key.public_key().public_bytes(
            pem, serialization.PublicFormat.SubjectPublicKeyInfo
        ),
    )


def read_public(path: str) -> list[PublicKey]:
    pem = textfiles.read_pem(path)
    if "PRIVATE KEY" in pem:
        raise InvalidArgument(f"{path!r} is a private key; give servers the public one")
    blocks = re.findall("-----BEGIN PUBLIC KEY-----[^-]*-----END PUBLIC KEY-----", pem)
    try:
        found = [serialization.load_pem_public_key(block.encode()) for block in blocks]
    except (ValueError, UnsupportedAlgorithm):
        found = []
    keys = [key for key in found if isinstance(key, PublicKey) and is_p256(key)]
    if not keys or len(keys) < len(found):
        raise _unfit(path, "public")
    return keys


def read_private(path: str) -> PrivateKey:
    pem = textfiles.read_pem(path)
    if "ENCRYPTED" in pem:
        raise InvalidArgument(f"{path!r} has a passphrase, which netfs cannot ask for")
    try:
        key = serialization.load_pem_private_key(pem.encode(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise _unfit(path, "private") from None
    if not (isinstance(key, PrivateKey) and is_p256(key)):
        raise _unfit(path, "private")
    return key


def is_p256(key: PublicKey | PrivateKey) -> bool:
    return isinstance(key.curve, ec.SECP256R1)


def _unfit(path: str, kind: str) -> InvalidArgument:
    return InvalidArgument(
        f"{path!r} is not a {kind} key for ES256 (P-256, in PEM format); "
        "`netfs keygen` makes a pair"
    )
