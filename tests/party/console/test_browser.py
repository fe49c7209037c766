"""A study in Chromium: from the question through its approvals to the result and the audit log."""

import csv
import os
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.consoles import MARKUP, asking_network, console

CHROMIUM = shutil.which("chromium")

pytestmark = [pytest.mark.browser, pytest.mark.timeout(600)]

PURPOSE = "Does therapy still help once we adjust for income and schooling?"

expect.set_options(timeout=120_000)


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    """The pages of the clinic's analyst and of both stewards, in browsers without JavaScript."""
    assert CHROMIUM, "These tests need Chromium, such as Debian's package chromium."
    with ExitStack() as stack:
        network = stack.enter_context(asking_network(tmp_path_factory.mktemp("browser")))
        playwright = stack.enter_context(sync_playwright())
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        opened = []
        for site, *options in (
            ("clinic", "--user", "Analyst", "--may", "ask"),
            ("clinic", "--user", "Clinic steward"),
            ("registry", "--user", "Registry steward"),
        ):
            link = stack.enter_context(console(network, site, *options))
            page = browser.new_context(java_script_enabled=False).new_page()
            page.set_default_timeout(120_000)
            page.goto(f"data:text/html,<a href='{link}'>A link in a message</a>")
            page.get_by_role("link").click()
            expect(page.get_by_role("heading", name="Requests")).to_be_visible()
            opened.append(page)
        yield opened


def check_layout(page, name):
    """The page has its style, and fits a telephone. PRIDE_PICTURES names a folder for pictures."""
    for width in (375, 1000):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        if folder := os.environ.get("PRIDE_PICTURES"):
            page.screenshot(path=Path(folder) / f"{name}-{width}.png", full_page=True)
    assert page.evaluate("getComputedStyle(document.body).fontFamily").startswith("system-ui")


def go(page, name):
    page.get_by_role("link", name=name, exact=True).click()


def fill_question(analyst, purpose):
    go(analyst, "Ask")
    fields = {"response": "outcome", "effect": "therapy", "purpose": purpose, "reference": "EC 41"}
    for name, text in fields.items():
        analyst.locator(f"[name={name}]").fill(text)


def open_request(steward):
    go(steward, "Requests")
    expect(steward.get_by_role("button", name="Approve")).to_be_visible()


def approve(*stewards):
    for steward in stewards:
        open_request(steward)
        steward.get_by_role("button", name="Approve").click()


def test_a_question_is_forecast_approved_answered_and_logged(pages):
    analyst, clinic, registry = pages
    fill_question(analyst, PURPOSE)
    check_layout(analyst, "ask")
    analyst.get_by_role("button", name="Get a forecast").click()
    approve(clinic, registry)
    expect(analyst.get_by_role("link", name="Choose an ε")).to_be_visible()
    check_layout(analyst, "forecast")
    go(registry, "Budget")
    expect(registry.get_by_text('"study" has spent ε = 0 of 10')).to_be_visible()

    analyst.get_by_role("link", name="Choose an ε").click()
    analyst.locator("[name=epsilon]").fill("two")
    analyst.get_by_role("button", name="Ask, and spend").click()
    expect(analyst.get_by_role("alert")).to_contain_text("ε must be a number")
    analyst.locator("[name=epsilon]").fill("5")
    analyst.get_by_role("button", name="Ask, and spend").click()
    open_request(registry)
    for words in ("Analyst at clinic", PURPOSE, "EC 41", '"income"', "1,500", "Not covered", "50%"):
        expect(registry.locator("section").first).to_contain_text(words)
    check_layout(registry, "requests")
    approve(clinic, registry)

    expect(analyst.get_by_text("Verdict: Adjusted")).to_be_visible()
    check_layout(analyst, "result")
    with analyst.expect_download() as saved:
        go(analyst, "effects")
    fits = {row["fit"]: row for row in csv.DictReader(saved.value.path().read_text().splitlines())}
    assert float(fits["crude"]["value"]) > 1.8
    assert float(fits["all columns"]["value"]) == pytest.approx(1, abs=0.3)
    go(analyst, "Open the report")
    expect(analyst.get_by_role("heading", name="The effect of therapy")).to_be_visible()
    check_layout(analyst, "report")
    analyst.go_back()

    expect(registry.get_by_role("heading", name="What left this site")).to_be_visible()
    expect(registry.get_by_role("img", name="The noisy histogram of income")).to_be_visible()
    check_layout(registry, "run")
    go(registry, "Budget")
    expect(registry.get_by_role("row").last).to_contain_text(
        f"Analyst at clinicRegistry steward{PURPOSE}"
    )
    check_layout(registry, "budget")
    go(registry, "Audit")
    expect(registry.get_by_role("cell", name="approved by Registry steward")).to_have_count(2)
    check_layout(registry, "audit")


def test_a_decline_reaches_the_asker_without_its_reason(pages):
    analyst, _, registry = pages
    fill_question(analyst, MARKUP)
    analyst.locator("[name=epsilon]").fill("1")
    analyst.get_by_role("button", name="Ask, and spend").click()
    open_request(registry)
    expect(registry.get_by_text(MARKUP)).to_be_visible()
    expect(registry.locator("#injected")).to_have_count(0)
    registry.get_by_label("Reason").fill("The protocol does not cover income.")
    registry.get_by_role("button", name="Decline").click()
    expect(
        registry.get_by_role("cell", name="declined by Registry steward: “The protocol")
    ).to_be_visible()
    expect(analyst.locator(".warning")).to_contain_text("declined")
    assert "does not cover" not in analyst.content()
