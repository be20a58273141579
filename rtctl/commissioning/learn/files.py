"""The files that learn writes: the table, and the user's experiment with that table added."""

from collections.abc import Sequence
from pathlib import Path

from rtctl.commissioning.learn.update_law import Trial
from rtctl.config.document import Change, Document, dump
from rtctl.config.loading import FileName
from rtctl.config.ranges import value_under
from rtctl.log.derived_files import write_user_file
from rtctl.model.experiment import Experiment
from rtctl.model.task import Task
from rtctl.paths import path_from
from rtctl.studies.tuned_file import relocate_document
from rtctl.units.quantities import means_no_limit
from rtctl.views.formatting import format_quantity

EXPERIMENT = "learnt.yaml"
TABLE = "learnt_feedforward.csv"
FIGURE = "learning.png"
ALL = (EXPERIMENT, TABLE, FIGURE)

INTERPOLATION = "linear"


class FileWriter:
    def __init__(
        self,
        config: Path,
        rig: FileName | None,
        changes: Sequence[Change],
        experiment: Experiment,
        task: Task,
        folder: Path,
    ) -> None:
        """Reads `config` now, so that an edit during the runs does not get into the result."""
        self._config = config
        self._task = task
        self._rate = experiment.rate
        self._folder = folder
        self._document = relocate_document(config, experiment, list(changes), folder.absolute())
        self._rig = rig
        self._rig_overrides = []
        for change in changes:
            if change.key == ("rig",):
                self._rig = self._rig or str(change.value)
            elif change.key[0] == "rig":
                self._rig_overrides.append(change.place)

    def write(self, first: Trial, best: Trial, *, simulated: bool) -> None:
        units = self._task.axis.units
        lines = [f"time [s],feedforward [{units.output}]\n"]
        for tick, value in enumerate(best.table.tolist()):
            lines.append(f"{tick / self._rate:.12g},{value!r}\n")
        write_user_file(self._folder / TABLE, [], "".join(lines))

        before = format_quantity(first.rms, units.position)
        after = format_quantity(best.rms, units.position)
        where = " in SIMULATION" if simulated else ""
        comments = [
            f"Written by `rtctl learn` from {self._config.name}.",
            f"The error was {before} rms at first, and {after} with this table{where}.",
            "It suits this motion, rig and load alone.",
        ]
        if self._rig_overrides:
            overrides = ", ".join(self._rig_overrides)
            comments.append(f"It was learnt with {overrides}: give that again.")
        write_user_file(self._folder / EXPERIMENT, comments, dump(self._learnt_document().data))

    def _learnt_document(self) -> Document:
        """Adds the table to the feed-forward's terms, and names the rig from the new folder."""
        document = self._document.copy()
        key = (*self._task.key, "feedforward")
        given = value_under(document.data, key)
        table = {"type": "table", "file": TABLE, "interpolation": INTERPOLATION}
        if given is None or given == [] or means_no_limit(given):  # which is "none"
            document.set(key, table, document.name)
        elif isinstance(given, list):
            document.set(key, [*given, table], document.name)
        else:
            document.set(key, [given, table], document.name)

        rig = self._rig
        named_in_file = document.data.get("rig")
        if not rig and isinstance(named_in_file, str):
            rig = self._config.parent / named_in_file
        if rig:
            document.data["rig"] = path_from(self._folder, rig)
        return document
