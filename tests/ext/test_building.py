import shutil
import subprocess
import sys
from pathlib import Path

import fastiv_ext


def test_a_copy_that_is_not_built_says_what_to_do(tmp_path):
    (tmp_path / "fastiv_ext").mkdir()
    shutil.copy(Path(fastiv_ext.__file__), tmp_path / "fastiv_ext")
    # Without the site's hooks, an editable install cannot lend the copy its kernels.
    command = [sys.executable, "-S", "-c", "import fastiv_ext"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    message = ended.stderr.splitlines()[-1]
    assert "is not built" in message and "pip install --editable ." in message
