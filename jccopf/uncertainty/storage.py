"""How an error model is stored: one JSON document, which cattrs makes of the model's records.

The records' field names are the document's keys. So renaming or adding a field takes a new migration here.
"""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import cattrs
import numpy as np
from cattrs import cols

from jccopf.files.atomic import require_writable_file
from jccopf.files.documents import Document, Format
from jccopf.files.text import StrPath, file_error
from jccopf.uncertainty import kind_named
from jccopf.uncertainty.predictor import FitRecord, Predictor

HOLDS = "jccopf error model"


def predictor_document(predictor: Predictor) -> Document:
    """The keys `fit` and `learned`, as JSON's own types and NumPy arrays."""
    return {"fit": _converter().unstructure(predictor.fit), "learned": _converter().unstructure(predictor.learned)}


def predictor_of_document(document: Document) -> Predictor:
    """The inverse of `predictor_document`. The document is in today's format."""
    fit = _converter().structure(document["fit"], FitRecord)
    if not fit.varies.any():
        return Predictor(fit, None)
    return Predictor(fit, _converter().structure(document["learned"], kind_named(fit.settings.kind)))


@functools.cache
def _converter() -> cattrs.Converter:
    converter = cattrs.Converter(detailed_validation=False)
    converter.register_structure_hook(np.ndarray, _array)
    converter.register_structure_hook_factory(cols.is_namedtuple, cols.namedtuple_dict_structure_factory)
    converter.register_unstructure_hook_factory(cols.is_namedtuple, cols.namedtuple_dict_unstructure_factory)
    return converter


def _array(values: Any, _type: type) -> np.ndarray:
    """Whole numbers and flags keep their type. Anything else is floats, with NaN for JSON's null."""
    array = np.array(values)
    return array if array.dtype.kind in "ibf" else array.astype(float)


def require_model_target(path: StrPath) -> None:
    """Refuse a path that cannot be written, or whose file is not an error model."""

    def is_model(existing: Path) -> bool:
        with existing.open("rb") as file:
            return f'"{HOLDS}"'.encode() in file.read(200)

    require_writable_file(path, "error model", is_model)


def in_todays_format(document: Document, label: str) -> Document:
    """Migrate a model's document. `label` names it in a fault."""
    if document.get("holds") != HOLDS:
        hint = " This is a mixture." if "periods" in document else ""
        raise file_error(label, f"is not an error model; `jccopf fit` makes one.{hint}")
    return MODEL_FORMAT.current(document, label)


def _from_format_1(document: Document) -> Document:
    """Its arrays were flat, every kind's keys lay side by side, and it knew of no context, growth or bounds."""

    def nested(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if value.keys() == {"shape", "type", "values"}:
            return np.reshape(np.array(value["values"], object), value["shape"]).tolist()
        return {key: nested(item) for key, item in value.items()}

    fit = nested(document["fit"])
    learned = {
        "choice": {key: fit[key] for key in ("dirichlet_components", "table", "chosen", "candidates")},
        "cut": fit["cut"],
        "trained_time": fit["last_time"],
        "context": None,
        "growth": None,
        "bounds": None,
        "by_level": {"totals": [0.0], "widths": [[0.0, 0.0]]},
    }
    if conditional := fit["conditional"]:
        learned |= conditional | {"surface": conditional["trainee"]}
    recent = {"time": [fit["last_time"]], "issued": None, "forecast": [fit["last_forecast"]]}
    fit |= {"recent": recent, "autocorrelation": []}
    return document | {"fit": fit, "learned": fit["chosen"] and learned}


def _from_format_2(document: Document) -> Document:
    """It read every later forecast, took hours from the times as they stood, and had no shrinkage."""
    learned = document["learned"] and document["learned"] | {"shrinkage": None}
    if learned and (knots := learned.get("knots")):
        learned["knots"] = knots | {"variables": knots["own"], "contrasts": knots["neighbours"]}
    if learned and (context := learned.get("context")):
        learned["context"] = context | {"clocks": [{"zone": None, "shift": 0}] * len(context["levels"]["low"])}
    return document | {"fit": document["fit"] | {"reads_later": True, "clock": None}, "learned": learned}


MODEL_FORMAT = Format(_from_format_1, _from_format_2)
