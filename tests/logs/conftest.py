import pytest

from queuewright.studies.fitting.fit import read_for_draft


@pytest.fixture
def drafted(tmp_path):
    """Reads text or bytes as `fit` does, without the fitting."""

    def read(content, **keys):
        path = tmp_path / "log"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_for_draft(path, keys, None)

    return read
