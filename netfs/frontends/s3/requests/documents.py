"""S3's XML, in and out."""

import re
import time
from collections.abc import Iterable
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from netfs.frontends.s3.requests.errors import S3Error

#: An element's name, and its text or its children. One without either is left out.
Node = tuple[str, "str | int | bool | Iterable[Node] | None"]

DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>\n'
#: Room for 10,000 parts with their checksums, or for 1,000 of the longest keys.
MAX_BYTES = 4 << 20
_MAX_DEPTH, _MAX_ELEMENTS = 8, 60_000
_NAMESPACE = ' xmlns="http://s3.amazonaws.com/doc/2006-03-01/"'
_SPECIAL = re.compile("[&<>\0-\x1f\x85\u2028\ufffe\uffff]")
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
#: All files have one owner.
OWNER_ID = "6e65746673".ljust(64, "0")
OWNER: list[Node] = [("ID", OWNER_ID), ("DisplayName", "netfs")]


def write(root: str, children: Iterable[Node]) -> bytes:
    """Return a document without its declaration."""
    space = "" if root == "Error" else _NAMESPACE
    return f"<{root}{space}>{_elements(children)}</{root}>".encode(errors="replace")


def write_text(root: str, text: str) -> bytes:
    return f"<{root}{_NAMESPACE}>{_escape(text)}</{root}>".encode()


def describe_error(error: S3Error, request_id: str = "") -> bytes:
    fields = [("Code", error.code), ("Message", str(error)), *error.details.items()]
    # A client that cannot parse the document would miss the code.
    legible = [(name, _NOT_XML.sub("\ufffd", text)) for name, text in fields]
    return write("Error", [*legible, ("RequestId", request_id or None)])


def timestamp(nanoseconds: int) -> str:
    """In whole seconds, as on S3, so that it agrees with ``Last-Modified``."""
    moment = time.gmtime(max(nanoseconds // 10**9, 0))
    return time.strftime("%Y-%m-%dT%H:%M:%S.000Z", moment)


def read(data: bytes, root: str) -> Element:
    """Parse a document. Its elements lose their namespaces, and keep their blanks."""
    parser, tree = expat.ParserCreate(namespace_separator=" "), TreeBuilder()
    depth = count = 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth, count
        depth, count = depth + 1, count + 1
        if depth > _MAX_DEPTH or count > _MAX_ELEMENTS:
            raise malformed("it has too many elements, or is too deep")
        tree.start(name.rpartition(" ")[2], {})

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        tree.end(name.rpartition(" ")[2])

    def refuse(*_: object) -> None:
        raise malformed("it has a DOCTYPE")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = tree.data, refuse
    parser.buffer_text = True
    try:
        parser.Parse(data.lstrip(), True)
    except (expat.ExpatError, ValueError, LookupError) as error:
        raise malformed(str(error)) from None
    if (found := tree.close()).tag != root:
        raise malformed(f"it is not a {root}")
    return found


def required(element: Element, name: str) -> str:
    if (text := element.findtext(name)) is None:
        raise malformed(f"a {element.tag} lacks its {name}")
    return text


def malformed(why: str) -> S3Error:
    return S3Error("MalformedXML", f"the XML is not valid: {why}")


def _elements(nodes: Iterable[Node]) -> str:
    parts = []
    for name, value in nodes:
        if isinstance(value, str):
            text = _escape(value)
        elif isinstance(value, int):
            text = str(value).lower()
        elif value is None:
            continue
        else:
            text = _elements(value)
        parts.append(f"<{name}>{text}</{name.partition(' ')[0]}>")
    return "".join(parts)


def _escape(text: str) -> str:
    """XML 1.0 has no way to write most control characters; this is S3's."""
    return _SPECIAL.sub(lambda m: _ENTITIES.get(m[0]) or f"&#x{ord(m[0]):X};", text)
