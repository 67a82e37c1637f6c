"""MkDocs hooks for what the site takes from outside docs/: the README, the scripts and the docstrings."""

from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
SCRIPT_FOLDERS = ("examples", "benchmarks")


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))

    names = griffe.load("fechaos", search_paths=[ROOT], submodules=False).exports
    reference = "\n\n".join(["# Every name in full", *(f"::: fechaos.{name}" for name in names)])
    files.append(File.generated(config, "reference.md", content=reference))

    for folder in SCRIPT_FOLDERS:
        for script in sorted((ROOT / folder).glob("*.py")):
            files.append(File.generated(config, f"{folder}/{script.name}", abs_src_path=str(script)))
    return files


def on_page_markdown(markdown, **context):
    for folder in SCRIPT_FOLDERS:
        markdown = markdown.replace(f"](../{folder}/", f"]({folder}/")
    return markdown
