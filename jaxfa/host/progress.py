"""The progress bar of a run."""

import math
import sys
from collections.abc import Callable

import jax
from tqdm.auto import tqdm


def progress_bar(is_shown: bool, stage: str = "") -> tqdm:
    """A log file gets a line now and then, and a terminal or a notebook a live bar."""
    return tqdm(
        total=1,
        desc=stage,
        disable=not is_shown or jax.process_index() > 0,
        delay=2,
        leave=False,
        mininterval=0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15,
        maxinterval=60,
        miniters=0,
        bar_format="{percentage:3.0f}%|{bar}| {elapsed}<{remaining} {desc}",
    )


def reporter(bar: tqdm, place: str) -> Callable[[str, float], None]:
    """A function that shows the stage of one point, and how much of it is done. A repair has NaN, and stays in view."""
    shown, repairs = 0.0, ""

    def report(stage: str, done: float) -> None:
        nonlocal shown, repairs
        if math.isnan(done):
            stage, done, repairs = "repairing", shown, f" ({stage})"
        bar.set_description_str(place + stage + repairs, refresh=False)
        bar.update(max(0, min(done - shown, bar.total - bar.n)))
        shown = max(shown, done)

    return report
