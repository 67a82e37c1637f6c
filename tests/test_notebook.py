"""What a real Jupyter kernel shows."""

import os
import sys
from pathlib import Path

import pytest

import fechaos as fc

manager = pytest.importorskip("jupyter_client.manager")
pytest.importorskip("ipykernel")

SOLVE = """
import skfem, fechaos as fc
problem = fc.Problem(skfem.MeshTri().refined(2), initial=1.0, terms=[fc.Term(fc.White(), multiplier=0.3)])
solution = fc.solve(problem, 1.0)
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs a cell, and gives the kind and the content of each of its outputs."""
    folder = tmp_path_factory.mktemp("kernel")
    kernel = manager.KernelManager(connection_file=str(folder / "kernel.json"))
    kernel.kernel_spec.argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    kernel.start_kernel(cwd=Path(fc.__file__).parents[1], env=environment | {"IPYTHONDIR": str(folder)})
    client = kernel.client()

    def run_cell(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=240)
        assert reply["content"]["status"] == "ok", reply["content"]
        return [(m["msg_type"], m["content"]) for m in messages if m["msg_type"] not in ("status", "execute_input")]

    try:
        client.start_channels()
        client.wait_for_ready(120)
        yield run_cell
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)


def test_the_bar_the_summary_and_one_picture(run):
    outputs = run(SOLVE)
    assert {kind for kind, _ in outputs} == {"display_data", "update_display_data"}
    lines = [content["data"]["text/plain"] for _, content in outputs]
    assert any(line.endswith("%") for line in lines)
    assert lines[-1] == ""

    ((_, shown),) = run("solution")
    assert shown["data"]["text/plain"] + "\n" == "".join(content["text"] for _, content in run("print(solution)"))

    for cell in (
        "solution.plot()",
        "import matplotlib.pyplot as plt\nsolution.plot()",
        "figure = solution.plot()",
        "solution.plot()\nplt.show()",
    ):
        assert sum("image/png" in content.get("data", {}) for _, content in run(cell)) == 1, cell
