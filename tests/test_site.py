"""The site that `make docs` builds, in a browser."""

import json

import pytest
from helpers import ROOT, shown_by_chromium, unavailable

import bayes2sre as b2

pytestmark = pytest.mark.long
SITE = ROOT / "build" / "site"
VISITOR = """<meta charset="utf-8"><body><iframe width="360" height="700"></iframe><script>
const frame = document.querySelector("iframe"), seen = {};
(async () => {
  for (const address of ADDRESSES) {
    await new Promise(loaded => { frame.onload = loaded; frame.src = SITE + "/" + address });
    const page = frame.contentDocument;
    while (address.includes("?") && !page.querySelector(".search-summary")?.textContent.includes("finished"))
      await new Promise(later => setTimeout(later, 100));
    seen[address] = {
      overflow: page.documentElement.scrollWidth - frame.contentWindow.innerWidth,
      found: [...page.querySelectorAll("ul.search li > a")].map(link => link.getAttribute("href").split(".html")[0]),
    };
  }
  document.body.textContent = JSON.stringify(seen);
})();
</script></body>"""


@pytest.fixture
def visit(tmp_path):
    """Open pages of the site, in a frame as wide as a phone."""
    if not SITE.is_dir():
        unavailable("the site has not been built: run make docs")

    def visited(addresses):
        page = tmp_path / "visitor.html"
        page.write_text(VISITOR.replace("ADDRESSES", json.dumps(addresses)).replace("SITE", json.dumps(SITE.as_uri())))
        return shown_by_chromium(page, "--allow-file-access-from-files", milliseconds=600_000)

    return visited


def test_no_page_is_wider_than_a_phone(visit):
    pages = [path.relative_to(SITE).as_posix() for path in [*SITE.glob("*.html"), *SITE.glob("api/*.html")]]
    seen = visit(pages)
    assert len(seen) > len(b2.__all__)
    assert [page for page in pages if seen[page]["overflow"] > 0] == []


def test_a_search_puts_the_guide_first_unless_it_is_for_a_public_name(visit):
    first = {"rho": "sensitivity", "selection": "selection", "fit_bayes": "api/bayes2sre.fit_bayes"}
    seen = visit([f"search.html?q={word}" for word in first])
    assert {word: seen[f"search.html?q={word}"]["found"][0] for word in first} == first
    for word in ("rho", "selection"):
        assert not any(page.startswith("api/") for page in seen[f"search.html?q={word}"]["found"][:10])
