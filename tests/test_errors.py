import pickle

import netfs
from netfs import errors


def test_an_error_has_a_cause_and_an_operation_even_after_pickling():
    error = errors.during(netfs.DownloadFailed, netfs.NotFound("gone"))
    for each in (error, pickle.loads(pickle.dumps(error))):
        assert isinstance(each, netfs.NotFound)
        assert isinstance(each, netfs.DownloadFailed)
        assert str(each) == "gone"
