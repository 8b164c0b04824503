import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_every_folder_of_code_is_a_package():
    folders = {
        path.parent for top in ("momentddp", "polynomials") for path in (ROOT / top).rglob("*.py")
    }
    assert [folder for folder in folders if not (folder / "__init__.py").exists()] == []


def test_the_installed_command_runs_from_anywhere(tmp_path):
    command = shutil.which("momentddp", path=Path(sys.executable).parent)
    for words in [[sys.executable, "-m", "momentddp"]] + [[command]] * bool(command):
        done = subprocess.run([*words, "list"], cwd=tmp_path, capture_output=True, text=True)
        assert "borehole" in done.stdout
