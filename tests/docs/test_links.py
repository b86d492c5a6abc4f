"""Whatever a Markdown file points at must exist: a file, a heading or a source path."""

import ast
import os
import re
from collections import Counter
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).resolve().parents[2]
SOURCE_ROOTS = (".", "agent/overlane", "protocol/overlane_protocol")
MARKDOWN = MarkdownIt("commonmark").enable("table")


def files_under(root):
    for folder, folders, names in os.walk(root):
        folders[:] = [x for x in folders if x != "node_modules" and not x.startswith(".")]
        yield from (Path(folder, name) for name in names)


def pages_under(root):
    return sorted(file for file in files_under(root) if file.suffix == ".md")


def parse(page):
    return MARKDOWN.parse(page.read_text(encoding="utf-8"))


def inline_tokens(page):
    return [child for token in parse(page) for child in token.children or ()]


def anchors(page):
    """As GitHub makes them: lower case, no punctuation, hyphens for spaces, repeats numbered."""
    tokens, seen, found = parse(page), Counter(), set()
    for at, token in enumerate(tokens):
        if token.type == "heading_open":
            parts = tokens[at + 1].children
            text = "".join(x.content for x in parts if x.type in ("text", "code_inline"))
            anchor = re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-")
            found.add(f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor)
            seen[anchor] += 1
    return found


def relative_links(page):
    """Each link and image within the project: as written, its file, and its anchor."""
    for token in inline_tokens(page):
        if link := token.attrs.get("href") or token.attrs.get("src"):
            url = urlsplit(link)
            if not url.scheme and not url.netloc:
                file = page.parent / unquote(url.path) if url.path else page
                yield link, file.resolve(), unquote(url.fragment)


def broken_links(page, root):
    return [
        link
        for link, file, anchor in relative_links(page)
        if not (file.exists() and file.is_relative_to(root))
        or (anchor and file.suffix == ".md" and anchor not in anchors(file))
    ]


def pages_not_in_index(root):
    index = root / "docs/README.md"
    listed = {index} | {file for _, file, _ in relative_links(index)}
    return [str(x.relative_to(root)) for x in pages_under(root / "docs") if x not in listed]


def missing_source_paths(page, root):
    """Code in backticks is a source path if it ends in .py or begins with a source folder."""
    bases = [root / base for base in SOURCE_ROOTS]
    missing = []
    for token in inline_tokens(page):
        path = token.content
        if token.type != "code_inline" or not re.fullmatch(r"\w[\w.*/-]*", path):
            continue
        first, slash, _ = path.partition("/")
        if slash and (path.endswith(".py") or any((base / first).is_dir() for base in bases)):
            exists = any(any(base.glob(path)) for base in bases)
        elif path.endswith(".py"):  # with no folder, it may be in any package
            exists = any(file.match(path) for file in files_under(root))
        else:
            continue
        if not exists:
            missing.append(path)
    return missing


every_page = pytest.mark.parametrize(
    "page", pages_under(ROOT), ids=lambda page: str(page.relative_to(ROOT))
)


@every_page
def test_links_lead_to_files_and_headings(page):
    assert broken_links(page, ROOT) == []


@every_page
def test_source_paths_exist(page):
    assert missing_source_paths(page, ROOT) == []


def test_every_page_is_in_the_index():
    assert pages_not_in_index(ROOT) == []


def test_the_code_that_contributing_walks_through_exists():
    text = (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")
    steps = re.findall(r"\| `([\w/]+\.py)` \| `([\w.]+)` \|$", text, re.M)
    assert len(steps) > 10
    for path, name in steps:
        folder = ROOT if path.startswith("protocol/") else ROOT / "agent/overlane"
        scope = ast.parse((folder / path).read_text(encoding="utf-8"))
        for part in name.split("."):
            scope = next((x for x in scope.body if getattr(x, "name", None) == part), None)
            assert scope, f"{path} has no {name}"


@pytest.fixture
def project(tmp_path):
    """A small project, on which to show that each check can fail."""
    root = tmp_path.resolve() / "project"
    files = {
        "../outside.md": "",
        "README.md": "",
        "docs/README.md": "[listed](guides/listed.md#limits)",
        "docs/guides/listed.md": "# `GET /v1/x`: what's *new*?\n## Limits\n## Limits\n"
        "```sh\n# comment\n```",
        "docs/guides/unlisted.md": "",
        "docs/a picture.png": "",
        "docs/node_modules/skipped.md": "",
        ".venv/skipped.md": "",
        "agent/overlane/lanes/ingress.py": "",
        "protocol/overlane_protocol/swim/detector.py": "",
    }
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


def test_pages_are_found_except_in_installed_and_hidden_folders(project):
    assert [str(page.relative_to(project)) for page in pages_under(project)] == [
        "README.md",
        "docs/README.md",
        "docs/guides/listed.md",
        "docs/guides/unlisted.md",
    ]


def test_a_page_that_the_index_lacks_is_reported(project):
    assert pages_not_in_index(project) == ["docs/guides/unlisted.md"]


@pytest.mark.parametrize(
    ("text", "broken"),
    [
        ("[a](docs/guides/listed.md) [b](docs) ![c](docs/a%20picture.png)", []),
        ("[a](docs/guides/listed.md#get-v1x-whats-new) [b](docs/guides/listed.md#limits-1)", []),
        ("# Here\n[a](#here) [b](https://example.net/gone.md) `[c](gone.md)`", []),
        ("[a](gone.md) ![b](gone.png)", ["gone.md", "gone.png"]),
        ("| a |\n|---|\n| [b][c] |\n\n[c]: gone.md", ["gone.md"]),
        ("# Here\n[a](#there)", ["#there"]),
        ("[a](docs/guides/listed.md#limits-2)", ["docs/guides/listed.md#limits-2"]),
        ("[a](docs/guides/listed.md#comment)", ["docs/guides/listed.md#comment"]),
        ("[a](../outside.md)", ["../outside.md"]),
    ],
)
def test_a_broken_link_is_reported(project, text, broken):
    (project / "README.md").write_text(text)
    assert broken_links(project / "README.md", project) == broken


@pytest.mark.parametrize(
    ("text", "missing"),
    [
        ("`lanes/ingress.py` `swim/detector.py` `agent/overlane/lanes/` `ingress.py`", []),
        ("`docs/guides/*.md` `N/A` `data_dir/token` `/v1/lanes` `python gone.py`", []),
        ("`lanes/gone.py` `gone/ingress.py`", ["lanes/gone.py", "gone/ingress.py"]),
        ("`gone.py` `lanes/gone` `docs/*.json`", ["gone.py", "lanes/gone", "docs/*.json"]),
    ],
)
def test_a_missing_source_path_is_reported(project, text, missing):
    (project / "README.md").write_text(text)
    assert missing_source_paths(project / "README.md", project) == missing
