import pytest

from tests.cli.tables.reading import read_mixed


@pytest.fixture
def mixed(tmp_path):
    """Reads these lines."""

    def read(*lines, **hints):
        path = tmp_path / "table"
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return read_mixed(path, **hints)

    return read
