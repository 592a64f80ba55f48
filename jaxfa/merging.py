"""The verb that joins independent runs."""

from collections.abc import Iterable
from typing import Any

from jaxfa.errors import SettingError
from jaxfa.result import Result, Transition
from jaxfa.runs.merging import merged_results
from jaxfa.runs.transitions.merging import merged_transitions


def merge(*results: Result | Iterable[Result] | Transition) -> Any:
    """Join independent runs of one model, as from a job array, into one `Result` for each field.

    Each argument is a result or a scan, and they must differ in their seeds. The answer is a list in the order in
    which the fields first occur, or one result if every argument is one. It warns if the runs disagree.
    Transitions give a `Transition`.
    """
    if not (peaks := [each for each in results if isinstance(each, Transition)]):
        return merged_results(*results)
    if len(peaks) < len(results):
        raise SettingError("results", "a transition can be merged only with other transitions")
    return merged_transitions(peaks)
