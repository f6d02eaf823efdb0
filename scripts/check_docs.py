"""Run every Python example in the README and docs/. The examples of one page share their names."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent

for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
    examples = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    print(f"{page.name}: {len(examples)} examples", flush=True)
    exec(compile("\n".join(examples), page.name, "exec"), {"__name__": "__main__"})
