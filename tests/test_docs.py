import re
import subprocess
import sys
from pathlib import Path

import pytest

PROJECT = Path(__file__).parents[1]


@pytest.mark.parametrize(("page", "solved"), [("README.md", 1), ("docs/your-own-model.md", 2)])
def test_the_examples_run_and_find_the_truth(page, solved, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", (PROJECT / page).read_text(encoding="utf-8"), re.DOTALL)
    check = "assert result.active.tolist() == [3, 17]; print('solved')\n"
    checked = [block + check if re.search(r"^result = ", block, re.MULTILINE) else block for block in blocks]
    done = subprocess.run([sys.executable, "-c", "".join(checked)], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("solved") >= solved


def test_the_readme_quotes_the_generated_headline():
    readme, headline = ((PROJECT / name).read_text(encoding="utf-8") for name in ("README.md", "figures/headline.md"))
    assert headline in readme, "paste figures/headline.md into the README"


def test_links_lead_to_files():
    for page in [PROJECT / "README.md", *PROJECT.glob("docs/*.md")]:
        for link in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
