"""A transactional file server for fleets of web servers, and its client."""

from netfs.client.connection import (
    ConfiguredNetfsModule,
    NetfsConnection,
    connect,
    init,
)
from netfs.client.info import FileInfo
from netfs.errors import (
    AccessDenied,
    CommitFailed,
    CommitUnknown,
    ConditionFailed,
    Damaged,
    DownloadFailed,
    InvalidArgument,
    InvalidName,
    LimitExceeded,
    Locked,
    NameClash,
    NetfsError,
    NoSpace,
    NotFound,
    ProtocolError,
    StorageError,
    TimedOut,
    Unreachable,
    Unsupported,
    UploadFailed,
)
from netfs.version import VERSION

__version__ = VERSION

__all__ = [
    "AccessDenied",
    "CommitFailed",
    "CommitUnknown",
    "ConditionFailed",
    "ConfiguredNetfsModule",
    "Damaged",
    "DownloadFailed",
    "FileInfo",
    "InvalidArgument",
    "InvalidName",
    "LimitExceeded",
    "Locked",
    "NameClash",
    "NetfsConnection",
    "NetfsError",
    "NoSpace",
    "NotFound",
    "ProtocolError",
    "StorageError",
    "TimedOut",
    "Unreachable",
    "Unsupported",
    "UploadFailed",
    "connect",
    "init",
]
