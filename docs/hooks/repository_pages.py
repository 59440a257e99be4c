"""A MkDocs hook: files outside docs/ become pages, and GitHub's Markdown renders as it does there.

So every page is written once, with the links that work in a checkout.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
# By their paths in the repository: each file's page, and the Markdown around its text.
OUTSIDE = {
    "README.md": ("index.md", "{}"),
    "CHANGELOG.md": ("changelog.md", "{}"),
    "CONTRIBUTING.md": ("contributing.md", "{}"),
    "LICENSE": ("licence.md", "# Licence\n\n{}"),
    "fastiv/quasi_bayes/specification.py": ("constants.md", "# Tuned constants\n\n```py\n{}```"),
}
SOURCES = {page: path for path, (page, _) in OUTSIDE.items()}
RELATIVE_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+(?=[)#])")
TABLE_ROW = re.compile(r"^\|.*", re.MULTILINE)
CODE = re.compile(r"`[^`]*`")


def on_files(files, config):
    for path, (page, template) in OUTSIDE.items():
        text = template.format((ROOT / path).read_text(encoding="utf-8"))
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    uri = page.file.src_uri
    source = SOURCES.get(uri, f"docs/{uri}")

    def on_site(link):
        path = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        target = OUTSIDE[path][0] if path in OUTSIDE else posixpath.relpath(path, "docs")
        return posixpath.relpath(target, posixpath.dirname(uri) or ".")

    return TABLE_ROW.sub(_with_plain_bars, RELATIVE_LINK.sub(on_site, markdown))


def _with_plain_bars(row):
    """GitHub needs a bar in a table's code escaped, and Python-Markdown would show the escape."""
    return CODE.sub(lambda code: code[0].replace(r"\|", "|"), row[0])
