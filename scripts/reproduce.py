"""Reproduce the NSGA (1994) and NSGA-II (2002) papers, and renew the figures of docs/papers.md.

pip install ".[plot]" && python scripts/reproduce.py [part ...]
"""

import argparse
import re
import time
from pathlib import Path

from papers import paper_1994, paper_2002

DOCS = Path(__file__).parent.parent / "docs"
PARTS = {
    "unconstrained": paper_2002.unconstrained,
    "constrained": paper_2002.constrained,
    "1994": paper_1994.findings,
}


def markdown(rows):
    lines = [f"| {' | '.join(map(str, row))} |" for row in rows]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; the default is all")
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument(
        "--out", type=Path, default=DOCS, help="the folder for the page and pictures"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    (arguments.out / "pictures").mkdir(parents=True, exist_ok=True)
    page, started = (DOCS / "papers.md").read_text(), time.perf_counter()
    for part in arguments.parts or PARTS:
        for name, made in PARTS[part](range(arguments.seeds)):
            if hasattr(made, "savefig"):
                made.savefig(arguments.out / "pictures" / f"{name}.png", dpi=80)
                continue
            text = made if isinstance(made, str) else markdown(made)
            print(f"\n{name}\n{text}", flush=True)
            block = rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
            page = re.sub(block, f"{text}\n", page, count=1, flags=re.DOTALL)
    (arguments.out / "papers.md").write_text(page)
    print(f"\n{(time.perf_counter() - started) / 60:.1f} minutes")


if __name__ == "__main__":
    main()
