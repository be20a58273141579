"""Reads an experiment's `expect`: bounds on its metrics."""

from rtctl.config.document import Document
from rtctl.config.validation import validate
from rtctl.log.layout import AxisChoiceError, Layout
from rtctl.model.expectation import Expectation
from rtctl.model.mistakes import Mistake
from rtctl.units.quantities import AxisUnits, in_units


def read_expectations(document: Document, layout: Layout) -> tuple[Expectation, ...]:
    """Reads each entry in the units of its axis, whose name an only axis may omit."""
    expectations = []
    for index, data in enumerate(document.data.get("expect") or ()):
        key = ("expect", index)
        axis_name = data.get("axis") if isinstance(data, dict) else None
        try:
            axis = layout.axis(None if axis_name is None else str(axis_name))
        except AxisChoiceError as error:
            raise document.error((*key, "axis"), error.problem, Mistake.UNKNOWN_NAME) from None
        with in_units(AxisUnits(axis.position_unit, axis.output_unit)):
            entry = validate(Expectation, data, document, key)
        if entry.metric.endswith("_error") and not axis.has_reference:
            problem = "the axis has no reference, so it has no error: give it one"
            raise document.error((*key, "metric"), problem, Mistake.NO_REFERENCE)
        expectations.append(entry.model_copy(update={"axis": axis.name or None}))
    return tuple(expectations)
