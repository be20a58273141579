"""The scope's window."""

import signal
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import pyqtgraph as pg
from PySide6 import QtCore, QtGui, QtWidgets

from rtctl.errors import RtctlError, printable
from rtctl.views.traces import Feed

_BLUE, _ORANGE, _GREEN = "#56B4E9", "#E69F00", "#2ECC9A"
_PLOTS = (
    ("m", {"reference": _ORANGE, "position": _BLUE}),
    ("m", {"error": _BLUE}),
    ("V", {"output": _ORANGE, "control": _BLUE}),
    ("s", {"lateness": _GREEN}),
)
_FRAME_MS = 50
_FIRST_SPAN = 10.0  # s


def _label(text: str = "", colour: str | None = None) -> Any:
    label = QtWidgets.QLabel(printable(text))
    label.setTextFormat(QtCore.Qt.TextFormat.PlainText)
    if colour:
        label.setStyleSheet(f"background: {colour}; color: white; font-weight: bold; padding: 4px 10px")
    return label


class Scope(QtWidgets.QWidget):  # type: ignore[misc]
    """The wheel zooms and a drag pans. While it follows a live run, the wheel sets the span."""

    def __init__(self, feed: Feed) -> None:
        super().__init__()
        self.feed = feed
        self.traces = feed.traces
        self.curves: dict[str, Any] = {}
        self.fields: dict[str, Any] = {}
        self._revision = -1
        self._applied: dict[str, str] = {}
        self._worker = ThreadPoolExecutor(1)  # a rehearsal must not freeze the stop button
        self._pending: Future[tuple[str, dict[str, str] | None]] | None = None
        self.setWindowTitle(f"rtctl scope: {printable(feed.name)}")
        self.resize(1100, 780)
        layout = QtWidgets.QVBoxLayout(self)
        layout.addLayout(self._header())
        layout.addWidget(self._plots(), stretch=1)
        layout.addLayout(self._footer())
        self.show_all()
        if feed.live:
            self.view.setXRange(0, _FIRST_SPAN, padding=0)
        self._timer = QtCore.QTimer(self, interval=_FRAME_MS, timeout=self.refresh)
        self._timer.start()
        self.refresh()

    def _header(self) -> Any:
        self.badge = _label("SIMULATED", "#0072B2") if self.feed.simulated else _label("HARDWARE", "#B34700")
        self.state = _label()
        self.state.setWordWrap(True)
        self.pause = QtWidgets.QPushButton("Pause", checkable=True)
        whole = QtWidgets.QPushButton("Show all", clicked=self.show_all)
        self.stop = QtWidgets.QPushButton("Stop and park", clicked=lambda: self.feed.stop())
        self.stop.setStyleSheet(":enabled { background: #C0392B; color: white; font-weight: bold; padding: 4px 12px }")
        row = QtWidgets.QHBoxLayout()
        for widget in (self.badge, self.state, self.pause, whole, self.stop):
            row.addWidget(widget, stretch=int(widget is self.state))
        return row

    def _plots(self) -> Any:
        sheet = pg.GraphicsLayoutWidget()
        self._axes = [sheet.addPlot(row=row, col=0) for row in range(len(_PLOTS))]
        for plot, (unit, colours) in zip(self._axes, _PLOTS, strict=True):
            names = (f'<span style="color: {colour}">{name}</span>' for name, colour in reversed(colours.items()))
            plot.setLabel("left", ", ".join(names), units=unit)
            plot.getAxis("left").setWidth(64)
            plot.getAxis("bottom").setStyle(showValues=plot is self._axes[-1])
            plot.showGrid(x=True, y=True, alpha=0.2)
            plot.setMouseEnabled(y=False)
            plot.hideButtons()
            self.curves |= {
                name: plot.plot(name=name, pen=colour, connect="finite") for name, colour in colours.items()
            }
            if plot is not self._axes[0]:
                plot.setXLink(self._axes[0])
        self._axes[-1].setLabel("bottom", "time (s)")
        self.view = self._axes[0].getViewBox()
        self.view.sigXRangeChanged.connect(self.redraw)
        return sheet

    def _footer(self) -> Any:
        self._gains = QtWidgets.QHBoxLayout()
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
        for name, curve in self.curves.items():
            curve.setData(*self.traces.between(name, start, end, max(200, int(self.view.width()))))

    def refresh(self) -> None:
        feed = self.feed
        feed.poll()
        if feed.traces is not self.traces and not self.pause.isChecked() and len(feed.traces.time):
            self.traces = feed.traces
            start, end = self.view.viewRange()[0]
            self.view.setXRange(self.traces.time[-1] - (end - start), self.traces.time[-1], padding=0)
        if self.state.text() != (state := printable(feed.state)):
            self.state.setText(state)
            self.state.setStyleSheet("font-weight: bold" + "; color: #C0392B" * feed.alarming)
        for widget in (self.pause, self.stop, self.apply):
            widget.setVisible(feed.live)
        if self._pending is not None and self._pending.done():
            self._show_answer(*self._pending.result())
        if self._pending is None and feed.live and feed.revision != self._revision:  # perhaps from `rtctl set`
            self._revision = feed.revision
            self._ask([])

    def _send(self) -> None:
        edited = [f"{key}={field.text()}" for key, field in self.fields.items() if field.text() != self._applied[key]]
        if self._pending is None:
            self._ask(edited)

    def _ask(self, overrides: list[str]) -> None:
        def work() -> tuple[str, dict[str, str] | None]:
            try:
                return self.feed.change(overrides) if overrides else "", self.feed.settings()
            except RtctlError as error:
                return str(error), None

        if overrides:
            self.message.setText("checking...")
        self._pending = self._worker.submit(work)

    def _show_answer(self, message: str, settings: dict[str, str] | None) -> None:
        self._pending = None
        if message:
            self.message.setText(printable(message))
            self.message.setStyleSheet("color: #C0392B" if settings is None else "")
        for key, value in (settings or {}).items():
            if key not in self.fields:
                self.fields[key] = QtWidgets.QLineEdit(maximumWidth=90, toolTip=key, returnPressed=self._send)
                self._gains.addWidget(_label(key.rpartition(".")[2]))
                self._gains.addWidget(self.fields[key])
            self.fields[key].setText(value)
            self._applied[key] = value

    def closeEvent(self, event: QtGui.QCloseEvent) -> None:
        self._timer.stop()
        self._worker.shutdown(wait=False)


def show(feed: Feed) -> None:
    """Until the window is closed."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    application = pg.mkQApp("rtctl scope")
    window = Scope(feed)
    window.show()
    application.exec()
