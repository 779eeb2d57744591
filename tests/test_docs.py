import re
import tomllib
from pathlib import Path

from docs.write_settings import PAGE, page

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_settings_page_is_current():
    assert PAGE.read_text(encoding="utf-8") == page(), "run `make docs`"


def test_links_lead_somewhere_and_every_page_is_listed():
    for path in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", path.read_text(encoding="utf-8")):
            assert (path.parent / target).exists(), f"{path.name} links to {target}"
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [path.name for path in PAGES[1:] if f"docs/{path.name}" not in readme] == []


def test_links_to_headings_find_them():
    for path in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", path.read_text("utf-8")):
            headings = re.findall(
                r"^#+ (.*)", (path.parent / (name or path.name)).read_text("utf-8"), re.M
            )
            anchors = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in anchors, f"{path.name} links to {name}#{anchor}"


def test_every_package_is_shipped():
    shipped = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(("photonlock", *module.parent.relative_to(ROOT).parts))
        for layer in ("core", "hardware", "service")
        for module in (ROOT / layer).rglob("*.py")
    }
    assert set(shipped) == found
