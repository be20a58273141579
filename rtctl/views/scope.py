"""The window of `rtctl scope`: scrolling plots of a run, with fields to change a live run's gains.

It needs Qt and pyqtgraph, which are optional, so only the scope's own process imports it. Its data
come from a `rtctl.views.scope_feed.Feed`. Sizes are in pixels, and empirical.
"""

import html
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import pyqtgraph as pg
from PySide6 import QtCore, QtGui, QtWidgets

from rtctl.errors import RtctlError, printable
from rtctl.log.layout import AxisLayout, qualified_name
from rtctl.system.signals import let_ctrl_c_end_the_process
from rtctl.views.panels import unknown_signal_error
from rtctl.views.scope_feed import Feed

_BLUE = "#56B4E9"
_ORANGE = "#E69F00"
_GREEN = "#2ECC9A"
_PINK = "#CC79A7"
_RED = "#C0392B"
_SIMULATED_BADGE = "#0072B2"
_HARDWARE_BADGE = "#B34700"
# Only these units get an SI prefix. One on m^2, say, would mislead.
_PREFIXED_UNITS = ("m", "m/s", "rad", "rad/s", "V", "A", "s", "N")

_WINDOW_WIDTH = 1100
_CONTROLS_HEIGHT = 100
_PLOT_HEIGHT = 170  # enough for the longest label
_Y_AXIS_WIDTH = 64
_FIELD_WIDTH = 100
_LIST_FIELD_WIDTH = 170
_FIELDS_PER_ROW = 5
_MIN_BUCKETS = 200  # of decimation. A wider plot has one for each pixel
_FRAME_MS = 50
_INITIAL_SPAN = 10.0  # s shown of a live run


class _PlotContent(NamedTuple):
    unit: str
    colours: dict[str, str]  # by signal, in the order of drawing


class _Reply(NamedTuple):
    """The live run's answer to a change, or to a request for its settings."""

    message: str
    settings: dict[str, str] | None  # None if the request failed


class Scope(QtWidgets.QWidget):  # type: ignore[misc]
    """Shows one axis, one extra signal and the lateness, over a common time axis.

    The wheel zooms and a drag pans. While the window follows a live run, the wheel sets the span.
    `axis` and `extra_signal` are what it shows first.
    """

    def __init__(
        self, feed: Feed, axis: str | None = None, extra_signal: str | None = None
    ) -> None:
        super().__init__()
        self.feed = feed
        self.traces = feed.traces  # what is drawn, which lags the feed's during a pause
        self.curves: dict[str, pg.PlotDataItem] = {}
        # Unlike `curves`, this has both curves if the extra signal is in another plot too.
        self._all_curves: list[tuple[str, pg.PlotDataItem]] = []
        self.fields: dict[str, QtWidgets.QLineEdit] = {}  # by the key that each sets
        self._applied_settings: dict[str, str] = {}
        self._fields_revision: int | None = None  # the run's revision that the fields show
        # A change is rehearsed first, and that must not freeze the stop button.
        self._worker = ThreadPoolExecutor(1)
        self._pending: Future[_Reply] | None = None

        axis_names = [axis_layout.name for axis_layout in feed.layout.axes]
        self.axis = _make_chooser(axis_names, axis, "The axis")
        self.extra_signal = _make_chooser(
            list(feed.extra_signals), extra_signal, "Any signal. A block's output brings its gains"
        )
        self._build_window()
        self._show_chosen_signals()
        self.show_all()
        if feed.live:
            self.view.setXRange(0, _INITIAL_SPAN, padding=0)
        self._timer = QtCore.QTimer(self, interval=_FRAME_MS, timeout=self.refresh)
        self._timer.start()
        self.refresh()

    def _build_window(self) -> None:
        self.setWindowTitle(f"rtctl scope: {printable(self.feed.name)}")
        layout = QtWidgets.QVBoxLayout(self)
        layout.addLayout(self._build_header())
        layout.addWidget(self._build_plots(), stretch=1)
        layout.addLayout(self._build_footer())
        self.resize(_WINDOW_WIDTH, _CONTROLS_HEIGHT + _PLOT_HEIGHT * len(self.plots))
        self.axis.setVisible(bool(self.axis.currentData()))
        self.extra_signal.setVisible(bool(self.feed.extra_signals))
        for chooser in (self.axis, self.extra_signal):
            chooser.currentIndexChanged.connect(self._show_chosen_signals)

    def _build_header(self) -> QtWidgets.QHBoxLayout:
        if self.feed.simulated:
            self.badge = _make_badge("SIMULATED", _SIMULATED_BADGE)
        else:
            self.badge = _make_badge("HARDWARE", _HARDWARE_BADGE)
        self.state = _make_label()
        self.state.setWordWrap(True)
        self.pause = QtWidgets.QPushButton("Pause", checkable=True)
        show_all = QtWidgets.QPushButton("Show all", clicked=self.show_all)
        self.stop = QtWidgets.QPushButton("Stop and park", clicked=lambda: self.feed.stop())
        self.stop.setStyleSheet(
            f":enabled {{ background: {_RED}; color: white; font-weight: bold; padding: 4px 12px }}"
        )
        row = QtWidgets.QHBoxLayout()
        row.addWidget(self.badge)
        row.addWidget(self.state, stretch=1)
        for widget in (self.axis, self.extra_signal, self.pause, show_all, self.stop):
            row.addWidget(widget)
        return row

    def _build_plots(self) -> pg.GraphicsLayoutWidget:
        canvas = pg.GraphicsLayoutWidget()
        self.plots = [canvas.addPlot(row=row, col=0) for row in range(len(self._plot_contents()))]
        for plot in self.plots:
            plot.getAxis("left").setWidth(_Y_AXIS_WIDTH)
            plot.getAxis("bottom").setStyle(showValues=plot is self.plots[-1])
            plot.showGrid(x=True, y=True, alpha=0.2)
            plot.setMouseEnabled(y=False)
            plot.hideButtons()
            if plot is not self.plots[0]:
                plot.setXLink(self.plots[0])
        self.plots[-1].setLabel("bottom", "time (s)")
        self.view = self.plots[0].getViewBox()
        self.view.sigXRangeChanged.connect(self.redraw)
        return canvas

    def _build_footer(self) -> QtWidgets.QHBoxLayout:
        self._field_grid = QtWidgets.QGridLayout()
        self.apply = QtWidgets.QPushButton("Apply", clicked=self._apply_edits)
        self.message = _make_label()
        self.message.setWordWrap(True)
        row = QtWidgets.QHBoxLayout()
        row.addLayout(self._field_grid)
        row.addWidget(self.apply)
        row.addWidget(self.message, stretch=1)
        return row

    def _plot_contents(self) -> list[_PlotContent]:
        """Returns what each plot shows, from top to bottom, for the present choices."""
        contents = _axis_plots(self.feed.layout.axes[self.axis.currentIndex()])
        extra_signal = self.extra_signal.currentData()
        if extra_signal in self.feed.extra_signals:
            contents.append(
                _PlotContent(self.feed.extra_signals[extra_signal], {extra_signal: _PINK})
            )
        contents.append(_PlotContent("s", {"lateness": _GREEN}))
        return contents

    def _show_chosen_signals(self) -> None:
        self.curves = {}
        self._all_curves = []
        for plot, content in zip(self.plots, self._plot_contents(), strict=True):
            plot.clear()
            _label_y_axis(plot.getAxis("left"), content, self.axis.currentData())
            for name, colour in content.colours.items():
                curve = plot.plot(name=name, pen=colour, connect="finite")
                self.curves[name] = curve
                self._all_curves.append((name, curve))
        self._fields_revision = None  # so that `refresh` fetches the fields for this choice
        self.redraw()

    def show_all(self) -> None:
        """Zooms out to all the rows that there are."""
        if len(self.traces.time) > 1:
            self.view.setXRange(self.traces.time[0], self.traces.time[-1], padding=0)

    def redraw(self) -> None:
        """Gives each curve the data for the span of time in view."""
        start, end = self._visible_span()
        buckets = max(_MIN_BUCKETS, int(self.view.width()))
        try:
            for name, curve in self._all_curves:
                times, values = self.traces.between(name, start, end, buckets)
                curve.setData(times, values)
        except RtctlError as error:  # a log's signal is read, and checked, when it is first shown
            self._show_message(str(error), failed=True)

    def refresh(self) -> None:
        """Runs once a frame: follows the run, and handles the worker's reply."""
        feed = self.feed
        feed.poll()
        has_new_rows = feed.traces is not self.traces and len(feed.traces.time) > 0
        if has_new_rows and not self.pause.isChecked():
            self.traces = feed.traces
            start, end = self._visible_span()
            latest = self.traces.time[-1]
            self.view.setXRange(latest - (end - start), latest, padding=0)
        self._show_state()

        if self._pending is not None and self._pending.done():
            reply = self._pending.result()
            self._pending = None
            self._show_reply(reply)
        # The revision also changes when someone uses `rtctl set`.
        if self._pending is None and feed.live and feed.revision != self._fields_revision:
            self._fields_revision = feed.revision
            self._send_request([])

    def _visible_span(self) -> tuple[float, float]:
        (start, end), _ = self.view.viewRange()
        return start, end

    def _show_state(self) -> None:
        state = printable(self.feed.state)
        if self.state.text() != state:
            self.state.setText(state)
            style = "font-weight: bold"
            if self.feed.alarming:
                style += f"; color: {_RED}"
            self.state.setStyleSheet(style)
        for button in (self.pause, self.stop, self.apply):
            button.setVisible(self.feed.live)

    def _apply_edits(self) -> None:
        if self._pending is not None:
            return
        overrides = []
        for key, field in self.fields.items():
            if field.text() != self._applied_settings[key]:
                overrides.append(f"{key}={field.text()}")
        self._send_request(overrides)

    def _send_request(self, overrides: list[str]) -> None:
        """Has the worker apply `overrides`, if there are any, and then fetch the settings."""
        axis = self.axis.currentData()
        extra_signal = self.extra_signal.currentData() or ""

        def request() -> _Reply:
            try:
                message = self.feed.change(overrides) if overrides else ""
                return _Reply(message, self.feed.settings(axis, extra_signal))
            except RtctlError as error:
                return _Reply(str(error), None)

        if overrides:
            self.message.setText("checking...")
        self._pending = self._worker.submit(request)

    def _show_reply(self, reply: _Reply) -> None:
        if reply.message:
            self._show_message(reply.message, failed=reply.settings is None)
        if reply.settings is None:
            return
        if list(reply.settings) != list(self.fields):
            self._rebuild_fields(list(reply.settings))
        for key, value in reply.settings.items():
            field = self.fields[key]
            field.setText(value)
            field.setCursorPosition(0)
            field.setFixedWidth(_LIST_FIELD_WIDTH if value.startswith("[") else _FIELD_WIDTH)
        self._applied_settings = reply.settings

    def _show_message(self, message: str, *, failed: bool) -> None:
        self.message.setText(printable(message))
        self.message.setStyleSheet(f"color: {_RED}" if failed else "")

    def _rebuild_fields(self, keys: list[str]) -> None:
        while item := self._field_grid.takeAt(0):
            item.widget().hide()
            item.widget().deleteLater()
        self.fields = {}
        for index, key in enumerate(keys):
            field = QtWidgets.QLineEdit(toolTip=key, returnPressed=self._apply_edits)
            self.fields[key] = field
            row, column = divmod(index, _FIELDS_PER_ROW)
            label = _make_label(_field_title(key))
            self._field_grid.addWidget(label, row, 2 * column, QtCore.Qt.AlignmentFlag.AlignRight)
            self._field_grid.addWidget(field, row, 2 * column + 1)

    def closeEvent(self, event: QtGui.QCloseEvent) -> None:
        self._timer.stop()
        self._worker.shutdown(wait=False)


def show(feed: Feed, axis: str | None, extra_signal: str | None) -> None:
    """Opens the scope, and returns when it is closed. Raises `InputError` for an unknown name."""
    if axis is not None:
        feed.layout.axis(axis)
    if extra_signal is not None and extra_signal not in feed.extra_signals:
        raise unknown_signal_error(extra_signal, list(feed.extra_signals))
    let_ctrl_c_end_the_process()  # KeyboardInterrupt would not end Qt's event loop
    application = pg.mkQApp("rtctl scope")
    window = Scope(feed, axis, extra_signal)
    window.show()
    application.exec()


def _axis_plots(axis: AxisLayout) -> list[_PlotContent]:
    """Returns the contents of an axis's three plots."""

    def content(unit: str, **colours: str) -> _PlotContent:
        by_signal = {qualified_name(axis.name, name): colour for name, colour in colours.items()}
        return _PlotContent(unit, by_signal)

    unit = axis.position_unit
    if axis.has_reference:
        motion = [content(unit, reference=_ORANGE, position=_BLUE), content(unit, error=_BLUE)]
    else:
        motion = [content(unit, position=_BLUE), content(f"{unit}/s", velocity=_BLUE)]
    return [*motion, content(axis.output_unit, output=_ORANGE, control=_BLUE)]


def _label_y_axis(y_axis: pg.AxisItem, content: _PlotContent, axis_name: str) -> None:
    """Names the signals in their colours. The plot is too low for the axis's name as well."""
    names = []
    for name, colour in reversed(content.colours.items()):
        short_name = html.escape(name.removeprefix(f"{axis_name}."))
        names.append(f'<span style="color: {colour}">{short_name}</span>')
    text = ", ".join(names)
    y_axis.showLabel(False)  # only then does pyqtgraph drop the prefix that it had chosen
    y_axis.enableAutoSIPrefix(False)
    if content.unit in _PREFIXED_UNITS:
        y_axis.setLabel(text, units=content.unit)
        y_axis.enableAutoSIPrefix(True)
    elif content.unit:
        y_axis.setLabel(f"{text} ({html.escape(content.unit)})", units="")
    else:
        y_axis.setLabel(text, units="")


def _field_title(key: str) -> str:
    """Shortens `blocks.tilt.kp` to `tilt.kp`, and any other key to its last part."""
    if key.startswith("blocks."):
        return key.removeprefix("blocks.")
    return key.rpartition(".")[2]


def _make_label(text: str = "") -> QtWidgets.QLabel:
    """Returns a label that never interprets its text as HTML."""
    label = QtWidgets.QLabel(printable(text))
    label.setTextFormat(QtCore.Qt.TextFormat.PlainText)
    return label


def _make_badge(text: str, colour: str) -> QtWidgets.QLabel:
    badge = _make_label(text)
    badge.setStyleSheet(f"background: {colour}; color: white; font-weight: bold; padding: 4px 10px")
    return badge


def _make_chooser(names: list[str], chosen: str | None, tooltip: str) -> QtWidgets.QComboBox:
    chooser = QtWidgets.QComboBox(toolTip=tooltip)
    for name in names:
        chooser.addItem(printable(name), name)
    chooser.setCurrentIndex(0 if chosen is None else names.index(chosen))
    return chooser
