"""What an import left out, what it assumed, and what the user should check."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal

Kind = Literal["check", "left_out", "assumed"]
_HEADINGS: dict[Kind, str] = {"check": "To check", "left_out": "Left out", "assumed": "Assumed"}


class Notes:
    """Sentences, each with the names of the elements that it is about."""

    def __init__(self) -> None:
        self._names: dict[tuple[Kind, str], dict[str, None]] = {}

    def __bool__(self) -> bool:
        return bool(self._names)

    def _add(self, kind: Kind, what: str, names: str | Iterable[str] | None) -> None:
        listed = [] if names is None else [names] if isinstance(names, str) else [str(name) for name in names]
        if listed or names is None:
            self._names.setdefault((kind, what), {}).update(dict.fromkeys(listed))

    def left_out(self, what: str, names: str | Iterable[str] | None = None) -> None:
        """With no `names` the note is general; with an empty list there is nothing to note."""
        self._add("left_out", what, names)

    def assumed(self, what: str, names: str | Iterable[str] | None = None) -> None:
        self._add("assumed", what, names)

    def check(self, what: str, names: str | Iterable[str] | None = None) -> None:
        self._add("check", what, names)

    def forget(self, name: str) -> None:
        """Take back what was noted of an element that has since been replaced."""
        for key, names in list(self._names.items()):
            if name in names:
                del names[name]
                if not names:
                    del self._names[key]

    def as_data(self) -> dict[str, list[dict[str, object]]]:
        return {
            kind: [{"what": what, "names": list(names)} for (of, what), names in self._names.items() if of == kind]
            for kind in _HEADINGS
        }

    def as_text(self, most_names: int | None = None) -> str:
        lines = []
        for kind, heading in _HEADINGS.items():
            entries = [(what, list(names)) for (of, what), names in self._names.items() if of == kind]
            if entries:
                lines.append(f"{heading}:")
            for what, names in entries:
                shown = names[:most_names]
                more = f" and {len(names) - len(shown)} more" if len(names) > len(shown) else ""
                lines.append(f"  - {what}: {', '.join(shown)}{more}" if names else f"  - {what}.")
        return "\n".join(lines)
