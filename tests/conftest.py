from pathlib import Path

import pytest

PUBLIC_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def public_data():
    """The folder of other people's files, which is not part of the project."""
    if not PUBLIC_DATA.is_dir():
        pytest.skip("the public test data (../shared/data) is not beside this checkout")
    return PUBLIC_DATA
