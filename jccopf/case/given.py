"""The case that a public function is given."""

from __future__ import annotations

import os

from jccopf.case.build import checked
from jccopf.case.case import Case
from jccopf.case.read import read_case
from jccopf.files.text import StrPath


def as_case(case: Case | StrPath) -> Case:
    """A checked copy of a case, or the case in a folder."""
    return read_case(case) if isinstance(case, str | os.PathLike) else checked(case)
