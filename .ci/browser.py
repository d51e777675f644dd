"""Runs the study in a folder, follows it on the live page, and then opens its report."""

import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

from playwright.sync_api import Browser, Page, expect, sync_playwright

MARKUP = "<img src=x onerror=console.error(1)>"


def watched(browser: Browser, origin: str, faults: list[str]) -> Page:
    """A page that notes its errors, and refuses and notes any request outside `origin`."""
    page = browser.new_page()
    page.on("console", lambda message: faults.append(message.text) if message.type == "error" else None)
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("request", lambda request: None if request.url.startswith(origin) else faults.append(request.url))
    page.route(lambda url: not url.startswith(origin), lambda route: route.abort())
    return page


def follow(browser: Browser, link: str) -> None:
    origin = link.split("?")[0]
    for path in ("", "?token=wrong", "overview", "study?study=x"):
        refusal = browser.new_page().goto(origin + path)
        assert refusal and refusal.status == 401, path
    faults: list[str] = []
    page = watched(browser, origin, faults)
    page.goto(link)
    succeeded = page.locator("#overview table").first.locator("td").nth(3)
    expect(page.locator("#overview")).to_contain_text(MARKUP)
    expect(succeeded).not_to_have_text(succeeded.inner_text(), timeout=30_000)
    expect(page.locator("#study svg[aria-label=Posterior]")).to_be_visible(timeout=60_000)
    expect(page.locator("#study")).to_contain_text("The answer so far")
    page.close()
    assert not faults, faults


def read(browser: Browser, report: Path) -> None:
    faults: list[str] = []
    page = watched(browser, report.as_uri(), faults)
    page.goto(report.as_uri())
    expect(page.locator("h1")).to_have_text(MARKUP)
    expect(page.locator("pre").first).to_contain_text(MARKUP)
    expect(page.locator("img")).to_have_count(0)
    assert page.pdf().startswith(b"%PDF")
    assert not faults, faults
    with page.expect_download() as saving:
        page.locator("button.save").first.click()
    assert ElementTree.parse(saving.value.path()).getroot().tag == "{http://www.w3.org/2000/svg}svg"


def main(calibrant: str, folder: Path) -> None:
    study, model = folder / "study.toml", folder / "model.sh"
    study.write_text(study.read_text().replace('"watched"', f'"{MARKUP}"'))
    failure = f'\n[ "$CALIBRANT_RUN" != 2 ] || {{ echo "{MARKUP}" >&2; exit 1; }}\n'
    model.write_text(model.read_text().replace("\n", failure, 1))
    command = [calibrant, "run", str(study), "--dir", str(folder / "out"), "--workers", "1"]
    with sync_playwright() as playwright:
        # No name resolves, so the browser's own background traffic goes nowhere.
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(executable_path="/usr/bin/chromium", args=[offline])
        run = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        try:
            assert run.stderr
            follow(browser, re.findall(r"http://\S+", run.stderr.readline())[0])
            assert run.wait(120) == 0
        finally:
            run.kill()
        read(browser, folder / "out" / "report.html")
    print("The live page and the report work in Chromium.")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
