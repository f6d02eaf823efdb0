"""Run every Python example in the README and docs/. The examples of one page share their names."""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main():
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in pages or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
            text = page.read_text()
            for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
                assert (page.parent / link).exists(), f"{page.name} links to {link}"
            examples = re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
            print(f"{page.name}: {len(examples)} examples", flush=True)
            exec(compile("\n".join(examples), page.name, "exec"), {"__name__": "__main__"})


if __name__ == "__main__":
    main()
