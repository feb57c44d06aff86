"""The report page as a file: how it is known for jccopf's own, so that a stale one may go and a user's may not."""

from __future__ import annotations

from pathlib import Path

NAME = "report.html"
OPENING = '<!DOCTYPE html>\n<html lang="en" data-jccopf-report='


def is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(OPENING) + 1).replace(b"\r", b"").startswith(OPENING.encode())


def drop_stale_report(folder: Path) -> None:
    if (page := folder / NAME).is_file() and is_report(page):
        page.unlink()
