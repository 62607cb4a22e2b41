"""Run notebooks, and store their results in them: python docs/site/run_notebooks.py NOTEBOOK ..."""

import re
import sys
import tempfile

import nbformat
from nbclient import NotebookClient

_WARNING_PLACE = re.compile(r"^\S+:\d+: (\w+Warning: .*\n)(?:  .*\n)?", re.MULTILINE)


def run(path: str) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=900, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            # A warning starts with the path of a file on the computer that ran it.
            if output.get("name") == "stderr":
                output.text = _WARNING_PLACE.sub(r"\1", output.text)
        if "outputs" in cell:  # tqdm remarks on the widgets that this computer lacks.
            cell.outputs = [output for output in cell.outputs if not output.get("text", "").startswith("TqdmWarning")]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        run(argument)
