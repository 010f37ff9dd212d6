import pytest


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file exactly as given, and return its path."""

    def write(content, encoding="utf-8"):
        path = tmp_path / "file.csv"
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return write
