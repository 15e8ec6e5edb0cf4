"""A kernel's cache on disk follows every file that the kernel is compiled from."""

import subprocess
import sys

import pytest

pytest.importorskip("numba")

HEAD = "from torchgt._utils._compiling import compiled\n"
FILES = {
    "__init__.py": "",
    "numbers.py": "OFFSET = 1\n",
    "inner.py": HEAD + "from .numbers import OFFSET\n@compiled\ndef inner(x):\n    return 2 * x + OFFSET\n",
    "outer.py": HEAD + "from .inner import inner\n@compiled\ndef outer(x):\n    return inner(x)\n",
}
# Each round imports the package anew, as a new process would.
SCRIPT = """
import importlib, pathlib, sys
for name, old, new in [("inner", "", ""), ("inner", "", ""), ("inner", "2 *", "3 *"), ("numbers", "1", "5")]:
    file = pathlib.Path("kernels", name + ".py")
    if old:
        file.write_text(file.read_text().replace(old, new))
    for module in [each for each in sys.modules if each.partition(".")[0] == "kernels"]:
        del sys.modules[module]
    outer = importlib.import_module("kernels.outer").outer
    print(outer(10), len(outer.stats.cache_hits))
"""


def test_a_kernel_is_compiled_again_only_after_a_function_or_constant_in_another_file_changes(tmp_path):
    (tmp_path / "kernels").mkdir()
    for name, source in FILES.items():
        (tmp_path / "kernels" / name).write_text(source)
    run = subprocess.run(
        [sys.executable, "-B", "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert run.stdout.splitlines() == ["21 0", "21 1", "31 0", "35 0"], run.stderr
