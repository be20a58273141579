"""The scope's window."""

import html
import signal
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import pyqtgraph as pg
from PySide6 import QtCore, QtGui, QtWidgets

from rtctl.errors import RtctlError, printable
from rtctl.log.layout import AxisLayout, qualified
from rtctl.views.panels import no_such_signal
from rtctl.views.traces import Feed

_BLUE, _ORANGE, _GREEN, _PINK = "#56B4E9", "#E69F00", "#2ECC9A", "#CC79A7"
_PREFIXED = ("m", "m/s", "rad", "rad/s", "V", "A", "s", "N")  # a prefix on m^2, say, would mislead
_FIELDS_ABREAST = 5
_PLOT_HEIGHT = 170  # pixels, for the longest label
_FRAME_MS = 50
_FIRST_SPAN = 10.0  # s


def _label(text: str = "", colour: str | None = None) -> Any:
    label = QtWidgets.QLabel(printable(text))
    label.setTextFormat(QtCore.Qt.TextFormat.PlainText)
    if colour:
        label.setStyleSheet(
            f"background: {colour}; color: white; font-weight: bold; padding: 4px 10px"
        )
    return label


def _contents(axis: AxisLayout, further: dict[str, str]) -> list[tuple[str, dict[str, str]]]:
    """Each plot's unit, and the colours of its signals."""
    unit = axis.position_unit
    own = [(unit, {"reference": _ORANGE, "position": _BLUE}), (unit, {"error": _BLUE})]
    if not axis.has_reference:
        own = [(unit, {"position": _BLUE}), (f"{unit}/s", {"velocity": _BLUE})]
    own.append((axis.output_unit, {"output": _ORANGE, "control": _BLUE}))
    plots = [
        (unit, {qualified(axis.name, name): colour for name, colour in colours.items()})
        for unit, colours in own
    ]
    return [
        *plots,
        *((unit, {name: _PINK}) for name, unit in further.items()),
        ("s", {"lateness": _GREEN}),
    ]


def _name(scale: Any, unit: str, colours: dict[str, str], axis: str) -> None:
    """The axis's name is left to its chooser: a plot is not tall enough for it."""
    words = {
        html.escape(name.removeprefix(f"{axis}.")): colour
        for name, colour in reversed(colours.items())
    }
    text = ", ".join(
        f'<span style="color: {colour}">{word}</span>' for word, colour in words.items()
    )
    scale.showLabel(False)  # only then does pyqtgraph drop the prefix that it had chosen
    scale.enableAutoSIPrefix(False)
    if unit in _PREFIXED:
        scale.setLabel(text, units=unit)
        scale.enableAutoSIPrefix(True)
    else:
        scale.setLabel(f"{text} ({html.escape(unit)})" if unit else text, units="")


def _chooser(names: list[str], chosen: str | None, hint: str) -> Any:
    chooser = QtWidgets.QComboBox(toolTip=hint)
    for name in names:
        chooser.addItem(printable(name), name)
    chooser.setCurrentIndex(0 if chosen is None else names.index(chosen))
    return chooser


class Scope(QtWidgets.QWidget):  # type: ignore[misc]
    """The wheel zooms and a drag pans. While it follows a live run, the wheel sets the span."""

    def __init__(self, feed: Feed, axis: str | None = None, further: str | None = None) -> None:
        super().__init__()
        self.axis = _chooser([each.name for each in feed.layout.axes], axis, "The axis")
        self.further = _chooser(
            list(feed.further), further, "Any signal. A block's output brings its gains"
        )
        self.feed = feed
        self.traces = feed.traces
        self.curves: dict[str, Any] = {}
        self._drawn: list[tuple[str, Any]] = []
        self.fields: dict[str, Any] = {}
        self._revision = -1
        self._applied: dict[str, str] = {}
        self._worker = ThreadPoolExecutor(1)  # a rehearsal must not freeze the stop button
        self._pending: Future[tuple[str, dict[str, str] | None]] | None = None
        self.setWindowTitle(f"rtctl scope: {printable(feed.name)}")
        layout = QtWidgets.QVBoxLayout(self)
        layout.addLayout(self._header())
        layout.addWidget(self._plots(), stretch=1)
        layout.addLayout(self._footer())
        self.resize(1100, 100 + _PLOT_HEIGHT * len(self.plots))
        self.axis.setVisible(bool(self.axis.currentData()))
        self.further.setVisible(bool(feed.further))
        for chooser in (self.axis, self.further):
            chooser.currentIndexChanged.connect(self._choose)
        self._choose()
        self.show_all()
        if feed.live:
            self.view.setXRange(0, _FIRST_SPAN, padding=0)
        self._timer = QtCore.QTimer(self, interval=_FRAME_MS, timeout=self.refresh)
        self._timer.start()
        self.refresh()

    def _header(self) -> Any:
        self.badge = (
            _label("SIMULATED", "#0072B2") if self.feed.simulated else _label("HARDWARE", "#B34700")
        )
        self.state = _label()
        self.state.setWordWrap(True)
        self.pause = QtWidgets.QPushButton("Pause", checkable=True)
        whole = QtWidgets.QPushButton("Show all", clicked=self.show_all)
        self.stop = QtWidgets.QPushButton("Stop and park", clicked=lambda: self.feed.stop())
        self.stop.setStyleSheet(
            ":enabled { background: #C0392B; color: white; font-weight: bold; padding: 4px 12px }"
        )
        row = QtWidgets.QHBoxLayout()
        for widget in (
            self.badge,
            self.state,
            self.axis,
            self.further,
            self.pause,
            whole,
            self.stop,
        ):
            row.addWidget(widget, stretch=int(widget is self.state))
        return row

    def _plots(self) -> Any:
        sheet = pg.GraphicsLayoutWidget()
        self.plots = [sheet.addPlot(row=row, col=0) for row in range(len(self._contents()))]
        for plot in self.plots:
            plot.getAxis("left").setWidth(64)
            plot.getAxis("bottom").setStyle(showValues=plot is self.plots[-1])
            plot.showGrid(x=True, y=True, alpha=0.2)
            plot.setMouseEnabled(y=False)
            plot.hideButtons()
            if plot is not self.plots[0]:
                plot.setXLink(self.plots[0])
        self.plots[-1].setLabel("bottom", "time (s)")
        self.view = self.plots[0].getViewBox()
        self.view.sigXRangeChanged.connect(self.redraw)
        return sheet

    def _contents(self) -> list[tuple[str, dict[str, str]]]:
        further = {
            name: unit
            for name, unit in self.feed.further.items()
            if name == self.further.currentData()
        }
        return _contents(self.feed.layout.axes[self.axis.currentIndex()], further)

    def _choose(self) -> None:
        self.curves, self._drawn = {}, []
        for plot, (unit, colours) in zip(self.plots, self._contents(), strict=True):
            plot.clear()
            _name(plot.getAxis("left"), unit, colours, self.axis.currentData())
            for name, colour in colours.items():
                self.curves[name] = plot.plot(name=name, pen=colour, connect="finite")
                self._drawn.append(
                    (name, self.curves[name])
                )  # the chosen signal may be in another plot too
        self._revision = -1  # so the fields are fetched again
        self.redraw()

    def _footer(self) -> Any:
        self._gains = QtWidgets.QGridLayout()
        self.apply = QtWidgets.QPushButton("Apply", clicked=self._send)
        self.message = _label()
        self.message.setWordWrap(True)
        row = QtWidgets.QHBoxLayout()
        row.addLayout(self._gains)
        row.addWidget(self.apply)
        row.addWidget(self.message, stretch=1)
        return row

    def show_all(self) -> None:
        if len(self.traces.time) > 1:
            self.view.setXRange(self.traces.time[0], self.traces.time[-1], padding=0)

    def redraw(self) -> None:
        start, end = self.view.viewRange()[0]
        try:
            for name, curve in self._drawn:
                curve.setData(
                    *self.traces.between(name, start, end, max(200, int(self.view.width())))
                )
        except RtctlError as error:  # a log's signal is read when it is first shown
            self._say(str(error), failed=True)

    def refresh(self) -> None:
        feed = self.feed
        feed.poll()
        if feed.traces is not self.traces and not self.pause.isChecked() and len(feed.traces.time):
            self.traces = feed.traces
            start, end = self.view.viewRange()[0]
            self.view.setXRange(
                self.traces.time[-1] - (end - start), self.traces.time[-1], padding=0
            )
        if self.state.text() != (state := printable(feed.state)):
            self.state.setText(state)
            self.state.setStyleSheet("font-weight: bold" + "; color: #C0392B" * feed.alarming)
        for widget in (self.pause, self.stop, self.apply):
            widget.setVisible(feed.live)
        if self._pending is not None and self._pending.done():
            self._show_answer(*self._pending.result())
        if (
            self._pending is None and feed.live and feed.revision != self._revision
        ):  # perhaps from `rtctl set`
            self._revision = feed.revision
            self._ask([])

    def _send(self) -> None:
        edited = [
            f"{key}={field.text()}"
            for key, field in self.fields.items()
            if field.text() != self._applied[key]
        ]
        if self._pending is None:
            self._ask(edited)

    def _ask(self, overrides: list[str]) -> None:
        shown = self.axis.currentData(), self.further.currentData() or ""

        def work() -> tuple[str, dict[str, str] | None]:
            try:
                return self.feed.change(overrides) if overrides else "", self.feed.settings(*shown)
            except RtctlError as error:
                return str(error), None

        if overrides:
            self.message.setText("checking...")
        self._pending = self._worker.submit(work)

    def _show_answer(self, message: str, settings: dict[str, str] | None) -> None:
        self._pending = None
        if message:
            self._say(message, failed=settings is None)
        if settings is None:
            return
        if list(settings) != list(self.fields):
            self._lay_out_fields(list(settings))
        for key, value in settings.items():
            self.fields[key].setText(value)
            self.fields[key].setCursorPosition(0)
            self.fields[key].setFixedWidth(170 if value.startswith("[") else 100)
        self._applied = settings

    def _say(self, message: str, *, failed: bool) -> None:
        self.message.setText(printable(message))
        self.message.setStyleSheet("color: #C0392B" if failed else "")

    def _lay_out_fields(self, keys: list[str]) -> None:
        while item := self._gains.takeAt(0):
            item.widget().hide()
            item.widget().deleteLater()
        self.fields = {
            key: QtWidgets.QLineEdit(toolTip=key, returnPressed=self._send) for key in keys
        }
        for index, (key, field) in enumerate(self.fields.items()):
            row, column = divmod(index, _FIELDS_ABREAST)
            title = (
                key.removeprefix("blocks.") if key.startswith("blocks.") else key.rpartition(".")[2]
            )
            self._gains.addWidget(
                _label(title), row, 2 * column, QtCore.Qt.AlignmentFlag.AlignRight
            )
            self._gains.addWidget(field, row, 2 * column + 1)

    def closeEvent(self, event: QtGui.QCloseEvent) -> None:
        self._timer.stop()
        self._worker.shutdown(wait=False)


def show(feed: Feed, axis: str | None, further: str | None) -> None:
    """Until the window is closed. It opens on that axis, and on that signal."""
    if axis is not None:
        feed.layout.axis(axis)
    if further is not None and further not in feed.further:
        raise no_such_signal(further, list(feed.further))
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    application = pg.mkQApp("rtctl scope")
    window = Scope(feed, axis, further)
    window.show()
    application.exec()
