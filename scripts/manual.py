"""What MkDocs needs beyond docs/: the pages at the root, and links that are written for a git host."""

import logging
import os
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
AT_THE_ROOT = {
    ROOT / "README.md": "index.md",
    ROOT / "CHANGELOG.md": "changelog.md",
    ROOT / "CONTRIBUTING.md": "contributing.md",
}
LINK = re.compile(r"\[([^\]]*)\]\((?!https?:)([^)#\s]+)(#[^)\s]*)?\)")


def on_files(files, config):
    for path, name in AT_THE_ROOT.items():
        files.append(File.generated(config, name, abs_src_path=str(path)))


def on_page_markdown(markdown, page, **_):
    """Links are written for a git host. One to a source file is checked, and left as text."""
    source, place = Path(page.file.abs_src_path), DOCS / page.file.src_uri

    def relinked(link):
        text, target = link[1], (source.parent / link[2]).resolve()
        target = DOCS / AT_THE_ROOT[target] if target in AT_THE_ROOT else target
        if target.is_relative_to(DOCS.resolve()) and not target.is_dir():
            return f"[{text}]({Path(os.path.relpath(target, place.parent)).as_posix()}{link[3] or ''})"
        if not target.exists():
            logging.getLogger("mkdocs").warning("%s links to %s, which is not there", source.name, link[2])
        return text

    return LINK.sub(relinked, markdown)
