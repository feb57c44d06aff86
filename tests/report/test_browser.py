"""The page in a real browser, which opens only local files."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
# The page runs no script, so another holds it in frames of two widths and measures it.
PROBE = """<!DOCTYPE html><meta charset="utf-8">
<iframe src="report.html" width="1300"></iframe><iframe src="report.html" width="380"></iframe><pre></pre>
<script>
onload = () => document.querySelector("pre").textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(
  ({contentDocument: page}) => {
    const all = selector => [...page.querySelectorAll(selector)];
    const box = element => element.getBoundingClientRect();
    const sticksOut = text => {
      const inner = box(text), outer = box(text.closest("svg"));
      return inner.left < outer.left - 2 || inner.right > outer.right + 2 || inner.bottom > outer.bottom + 2;
    };
    return {
      name: page.querySelector("h1").textContent,
      text: page.body.textContent,
      injected: all("script, img, b").length,
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      columns: new Set(all("figure").map(figure => box(figure).left)).size,
      strokes: all("svg").map(svg => [...svg.querySelectorAll("g > path")].filter(p => p.getTotalLength()).length),
      cut: all("svg text").filter(sticksOut).map(text => text.textContent),
      tips: all("svg g > title").map(tip => tip.textContent),
    };
  }));
</script>"""


def test_the_page_draws_in_a_browser_and_runs_nothing(odd, tmp_path):
    browser = next(filter(None, map(shutil.which, BROWSERS)), None)
    if browser is None:
        pytest.skip("needs Chromium or Chrome on the PATH")
    shutil.copy(odd["folder"] / "report.html", tmp_path)
    (tmp_path / "probe.html").write_text(PROBE)
    flags = [
        *("--headless", "--disable-gpu", "--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}"),
        *("--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND", "--enable-logging=stderr"),
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]
    command = [browser, *flags, "--dump-dom", (tmp_path / "probe.html").as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    wide, narrow = json.loads(html.unescape(re.search("<pre>(.*)</pre>", done.stdout, re.DOTALL)[1]))

    assert not [line for line in done.stderr.splitlines() if "CONSOLE" in line]
    assert (wide["columns"], narrow["columns"]) == (2, 1)
    for seen in (wide, narrow):
        assert (seen["name"], seen["injected"], seen["overflow"], seen["cut"]) == (odd["name"], 0, 0, [])
        assert all(name in seen["text"] for name in odd["ids"].values())
        assert len(seen["strokes"]) == len(odd["page"].plots)
        assert min(seen["strokes"]) > 5
        assert f"gas-fired unit at {odd['ids']['b1']}: {odd['ids']['ccgt']}" in seen["tips"]
