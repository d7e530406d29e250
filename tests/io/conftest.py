import pytest

import ctbn_jax as ctbn
from tests.io.test_tables import NET


@pytest.fixture
def read(tmp_path):
    def read(content, net=NET, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ctbn.read_table(path, net, **options)

    return read
