"""An entry of `expect`: a bound on one metric over a span of time."""

from rtctl.config.document import Document
from rtctl.config.validation import validate
from rtctl.log.layout import AxisChoiceError, Layout
from rtctl.model.expectation import Expectation
from rtctl.units.quantities import AxisUnits, in_units


def read_expectations(document: Document, layout: Layout) -> tuple[Expectation, ...]:
    """Each in the units of its axis, which is filled in where the rig has only one."""
    expectations = []
    for index, data in enumerate(document.data.get("expect") or ()):
        key = ("expect", index)
        named = data.get("axis") if isinstance(data, dict) else None
        try:
            axis = layout.axis(None if named is None else str(named))
        except AxisChoiceError as error:
            raise document.error((*key, "axis"), error.problem) from None
        with in_units(AxisUnits(axis.position_unit, axis.output_unit)):
            entry = validate(Expectation, data, document, key)
        if entry.metric.endswith("_error") and not axis.has_reference:
            raise document.error(
                (*key, "metric"), "the axis has no reference, so it has no error: give it one"
            )
        expectations.append(entry.model_copy(update={"axis": axis.name or None}))
    return tuple(expectations)
