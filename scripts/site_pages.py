"""MkDocs hooks that add the pages which only the site has: the README, and each module's API."""

import re
from pathlib import Path

import reference
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parent.parent


def on_files(files, config):
    readme = re.sub(r"\]\((?!#)", "](../", (ROOT / "README.md").read_text())
    pages = {"index.md": readme.replace("](../docs/", "](")}
    for module in reference.MODULES:
        parts = [f"# {module.__name__}", module.__doc__]
        for name in reference.documented(module):
            hidden = "\n    options: {members: false}" * (name == "Categorical")  # all internal
            parts.append(f"::: {module.__name__}.{name}{hidden}")
            if name == "Options":  # its arguments are declared at run time
                parts.append("[The table of options](../reference.md#options) has its arguments.")
        pages[f"api/{module.__name__}.md"] = "\n\n".join(parts)
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("api/"):
        return markdown
    if page.file.src_uri == "reference.md":
        return "\n## ".join(map(_linked, markdown.split("\n## ")))
    return re.sub(r"\[([^]]*)\]\(\.\./[^)]*\)", r"\1", markdown)  # the site lacks other folders


def _linked(section):
    module = section.partition("\n")[0]
    if not module.startswith("moga_jax"):
        return section
    return re.sub(r"^\| (`(\w+)`)", rf"| [\1][{module}.\2]", section, flags=re.M)
