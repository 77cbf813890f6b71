"""S3's error codes, and which of them stands for each of ours."""

from netfs import errors
from netfs.errors import NetfsError
from netfs.server.http.chunks import CutShort
from netfs.server.http.request import Headers, Refusal
from netfs.server.http.signatures import BadSignature

#: Every other code has 400.
_STATUSES = {
    code: status
    for status, codes in {
        403: "AccessDenied InvalidAccessKeyId RequestTimeTooSkewed "
        "SignatureDoesNotMatch",
        404: "NoSuchBucket NoSuchKey NoSuchUpload",
        405: "MethodNotAllowed",
        409: "BucketAlreadyExists BucketAlreadyOwnedByYou BucketNotEmpty",
        411: "MissingContentLength",
        412: "PreconditionFailed",
        416: "InvalidRange InvalidPartNumber",
        500: "InternalError",
        501: "NotImplemented",
        503: "SlowDown ServiceUnavailable",
        507: "InsufficientStorage",
    }.items()
    for code in codes.split()
}
#: The first that fits counts.
_CODES: list[tuple[type[NetfsError], str]] = [
    (errors.InvalidArgument, "InvalidArgument"),
    (CutShort, "IncompleteBody"),
    (errors.ProtocolError, "InvalidRequest"),
    (errors.AccessDenied, "AccessDenied"),
    (errors.NotFound, "NoSuchKey"),
    (errors.NameClash, "InvalidRequest"),
    (errors.ConditionFailed, "PreconditionFailed"),
    (errors.LimitExceeded, "EntityTooLarge"),
    (errors.Unsupported, "NotImplemented"),
    (errors.Locked, "SlowDown"),
    (errors.Busy, "SlowDown"),
    (errors.Unreachable, "ServiceUnavailable"),
    (errors.CommitFailed, "ServiceUnavailable"),
    (errors.NoSpace, "InsufficientStorage"),
]
_REFUSALS = {
    403: "AccessDenied",
    416: "InvalidRange",
    431: "RequestHeaderSectionTooLarge",
}


class S3Error(Refusal):
    """An error with one of S3's codes, and the further elements of its document."""

    def __init__(
        self, code: str, message: str, headers: Headers = (), **details: str
    ) -> None:
        super().__init__(_STATUSES.get(code, 400), code, message, headers)
        self.details = details


def translate(error: NetfsError) -> S3Error:
    if isinstance(error, S3Error):
        return error
    if isinstance(error, Refusal):
        return S3Error(_REFUSALS[error.status], str(error), error.headers)
    if isinstance(error, BadSignature):
        return S3Error(error.kind, str(error))
    codes = (code for kind, code in _CODES if isinstance(error, kind))
    return S3Error(next(codes, "InternalError"), str(error))


def not_built(what: str) -> S3Error:
    return S3Error("NotImplemented", f"netfs does not implement {what}")


def no_bucket(bucket: str) -> S3Error:
    return S3Error("NoSuchBucket", "the bucket does not exist", BucketName=bucket)
