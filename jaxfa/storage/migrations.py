"""What the files of earlier releases hold, as today's values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfa.analysis.series import Series, Shape
from jaxfa.core.clock import Clock
from jaxfa.core.identity import Identity, model_fields
from jaxfa.host.journal import Entry


def series_from(old: dict[str, Any], shape: dict[str, Any], warnings: Sequence[Sequence[str]] = ()) -> Series:
    """A series of format 2, as that of one population."""
    lengths, clock = (shape[name] for name in ("clones", "interval", "block_steps")), Clock(shape["clock_rate"], True)
    new = Shape(*lengths, clock, shape["epsilon"], shape["integrated"], crossing_time=shape["crossing"] / clock.rate)
    tables = (old[name][None] for name in Series._fields[:6])
    return Series._make((*tables, old["ages"], old["total"], old["jumps"], old["mergers"], new))


def identity_from(settings: dict[str, Any], control: dict[str, Any], fingerprint: dict[str, Any]) -> Identity:
    """That of a result of format 2, in which only a pair control holds the table of a graph."""
    graph = np.array(control["neighbours"], np.int32) if "neighbours" in control else None
    return Identity(model_fields(settings), **fingerprint, graph=graph)


def migrated(header: dict[str, Any], entries: dict[str, Entry]) -> dict[str, Entry]:
    """The entries of the checkpoint that has this header."""
    return entries
