"""Each kind of report, in headless Chromium."""

import shutil

import pytest

FIGURES = {"day": 10, "study": 5, "days": 6, "year": 2, "sweep": 2}
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
MEASURE = """figures => figures.map(svg => ({
    width: svg.getBoundingClientRect().width,
    data: [...svg.querySelectorAll('[clip-path]')].filter(
        part => !(part.getAttribute('style') || '').includes('#e6e6e6')).length,
    unresolved: [...svg.querySelectorAll('use')].filter(
        use => !svg.getElementById(use.href.baseVal.slice(1))).length,
}))"""
CLIPPED = """boxes => boxes.filter(box => box.scrollWidth > box.clientWidth).map(
    box => box.closest('section').querySelector('h2').innerText)"""


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("No chromium is on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FIGURES)
def test_every_figure_is_drawn_with_no_error_and_no_request(browser, pages, kind):
    page, errors, requests = browser.new_page(offline=True), [], []
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(pages[kind].as_uri())

    for width in (1200, 390, 360):
        page.set_viewport_size({"width": width, "height": 800})
        drawn = page.eval_on_selector_all("figure > svg", MEASURE)
        assert len(drawn) == FIGURES[kind]
        assert all(f["width"] > 300 and f["data"] and not f["unresolved"] for f in drawn)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.eval_on_selector_all(".scroll", CLIPPED) == []
        if kind == "year":
            assert page.evaluate("document.documentElement.scrollHeight") < 4 * 800
    assert page.inner_text("h1") == "<script>alert(1)</script>"
    assert page.locator("script, b, i").count() == 0
    assert errors == []
    assert [url for url in requests if not url.startswith("data:")] == [pages[kind].as_uri()]
