"""Run every notebook in tutorials/, and the README's Python examples, in a scratch folder."""

import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

root = Path(__file__).parents[1]
examples = re.findall(r"```python\n(.*?)```", (root / "README.md").read_text(encoding="utf-8"), re.DOTALL)
notebooks = {path.name: nbformat.read(path, as_version=4) for path in sorted(root.glob("tutorials/*.ipynb"))}
notebooks["README.md"] = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in examples])

for name, notebook in notebooks.items():
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, kernel_name="python3", timeout=600).execute(cwd=folder)
    print(f"{name} ran")
