"""MkDocs hooks that make a page of each notebook, from its stored output."""

import re
from pathlib import Path

from mkdocs.structure.files import File
from nbconvert import MarkdownExporter


def on_files(files, config):
    for path in sorted(Path(config.config_file_path).with_name("notebooks").glob("*.ipynb")):
        text, resources = MarkdownExporter().from_filename(path, {"output_files_dir": path.stem})
        for name, content in {f"{path.stem}.md": text, **resources["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))


def on_page_markdown(markdown, **_):
    """Links are written for the repository, where the notebooks lie beside the manual."""
    return re.sub(r"\(\.\./(notebooks/[\w-]+)\.ipynb\)", r"(\1.md)", markdown).replace("(../docs/", "(../")
