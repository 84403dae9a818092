"""The live page, in Chromium."""

import json
import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.worlds import EXAMPLES, SOURCES, records

MARKUP = "<img src=x onerror=alert(1)></script>\"'&amp; é/?#"
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
TOKEN = "let me in"
CHARTS = "Next type.", "Influence matrix", "Delay curve", "Conversions in the next 1m.", "Routes"


@pytest.fixture
def browser(need):
    path = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    need(path, "Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


def test_the_page_follows_the_feed_shows_text_as_text_and_says_when_the_daemon_is_gone(
    pipeline, broker, browser
):
    sources = {name: {"topic": broker.topic()} for name in SOURCES}
    short = {"window": "1h", "horizons": ["1m"]}
    models = {kind: model | short for kind, model in EXAMPLES.items()}
    made = pipeline(broker, sources=sources, models=models, http={"token": TOKEN})
    daemon = made.start().wait_until_ready()
    address = daemon.wait_for_log(r"Serving (http://\S+)")[1]
    assert daemon.http("/")[0] == 401

    page = browser.new_context(http_credentials={"username": "any", "password": TOKEN}).new_page()
    asked, troubles = set(), []
    page.on("request", lambda request: asked.add(request.url.split("/")[2]))
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("dialog", lambda dialog: troubles.append(dialog.message))
    page.on("console", lambda message: troubles.append(message.text))
    expect.set_options(timeout=90_000)
    page.goto(address)
    expect(page.get_by_text("waiting for events")).to_have_count(len(models))
    page.get_by_label("Key").fill("half typed")

    odd = json.dumps(MARKUP).encode()
    for half in range(2):
        for kind, settings in made.config.models.items():
            for source, events in records(
                made.config, kind, settings.model().example(), 4, 3_000
            ).items():
                middle = len(events) // 2
                rows = events[middle:] if half else events[:middle]
                broker.send(
                    sources[source]["topic"],
                    [re.sub(rb'"(k0|reply|member5)"', lambda _: odd, row) for *_, row in rows],
                )
        for kind in models:
            made.wait_for(kind, lambda document: document["status"] == "ready")

    for chart in CHARTS:
        expect(page.get_by_role("img", name=chart).first).to_be_visible()
    expect(page.locator("polygon.band").first).not_to_have_attribute("points", "")
    expect(page.locator(".pill")).to_have_text("ready")
    expect(page.get_by_label("Key")).to_have_value("half typed")

    page.get_by_role("link", name=MARKUP).first.click()
    expect(page.locator(".found h2")).to_contain_text(f"{MARKUP} in hawkes: ready")
    expect(page.get_by_label("Key")).to_have_value(MARKUP)
    for kind, text in {"pairs": "Next receiver", "conversion": "pending"}.items():
        page.get_by_label("Model").select_option(kind)
        page.get_by_role("button").click()
        expect(page.locator(".found")).to_contain_text(text)
    page.get_by_label("Key").fill(f"{MARKUP}2")
    page.keyboard.press("Enter")
    expect(page.locator(".found")).to_contain_text("the key is unknown")
    assert page.locator("img").count() == 0 and not troubles
    assert asked == {address.removeprefix("http://")}

    daemon.stop()
    expect(page.get_by_role("alert")).to_be_visible()
