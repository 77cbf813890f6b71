"""The transaction behind ``with fs.transaction``."""

from typing import Protocol

from fsspec.transaction import Transaction

from netfs.client.connection import ConfiguredNetfsModule
from netfs.errors import CommitFailed, InvalidArgument


class TransactionOwner(Protocol):
    """The file system, which is all that fsspec hands to a new transaction."""

    _conf: ConfiguredNetfsModule


class NetfsTransaction(Transaction):
    """Makes all its writes in one commit, where fsspec's own commits file by file."""

    def __init__(self, fs: TransactionOwner) -> None:
        super().__init__(fs)
        self.conn = fs._conf.connect()
        self._depth = 0
        self._doomed = False

    def __enter__(self) -> "NetfsTransaction":
        if not self._depth:
            if self.fs._intrans and self.fs._transaction is not self:
                raise InvalidArgument("another transaction is under way")
            self.fs._transaction, self._doomed = self, False
            self.start()
        self._depth += 1
        return self

    def __exit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        self._depth -= 1
        self._doomed |= kind is not None
        if not self._depth:
            self.complete(commit=kind is None)

    def complete(self, commit: bool = True) -> None:
        try:
            if commit and self._doomed:
                raise CommitFailed("a transaction within this one has failed")
            if commit:
                for file in self.files:
                    file.commit()
                self.conn.commit()
        finally:
            self.fs._intrans, self.fs._transaction = False, None
            self.conn.close()
            while self.files:
                self.files.pop().discard()
