"""In CI with the public data present, a skip is a failure."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("has_data", "summary"), [(True, "1 failed, 1 error"), (False, "2 skipped")]
)
def test_a_skip_fails_only_where_the_data_is(has_data, summary, tmp_path):
    tests = tmp_path / "project" / "tests"
    tests.mkdir(parents=True)
    if has_data:
        (tmp_path / "shared" / "data").mkdir(parents=True)
    shutil.copy(Path(__file__).with_name("conftest.py"), tests)
    (tests / "test_one.py").write_text("import pytest\ndef test(): pytest.skip()")
    (tests / "test_all.py").write_text("import pytest\npytest.importorskip('not_installed')")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "--continue-on-collection-errors"],
        env=os.environ | {"CI": "true", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        cwd=tests,
        capture_output=True,
        text=True,
    )
    assert summary in done.stdout.splitlines()[-1], done.stdout
