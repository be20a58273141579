"""The card's watchdog timer, which turns the amplifier off if the loop stops feeding it.

An analogue output keeps its last voltage when the PC freezes, and the watchdog of an X Series card
can set only digital lines. So it protects the coil through the amplifier's enable line. Once it
has expired, the card ignores digital writes until the expiration is cleared.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from nidaqmx.constants import Level, ProductCategory, TaskMode
from nidaqmx.errors import DaqError
from nidaqmx.system import Device
from nidaqmx.system.watchdog import WatchdogTask
from nidaqmx.types import DOExpirationState

from rtctl_cards import dry_run
from rtctl_cards.pinout import Pinout
from rtctl_nidaq import library, tick
from rtctl_nidaq.lines import Line
from rtctl_nidaq.options import NidaqOptions

MIN_TIMEOUT_TICKS = 4  # empirical
# In seconds, where the rig file does not mention the watchdog. It is longer than 1 s, the longest
# stall that limits.longest_gap can allow.
_AUTOMATIC_TIMEOUT = 1.2
# In seconds, for the task that clears an old expiration. Nothing feeds it, and it must not expire.
_SETUP_TIMEOUT = 10.0
# If a smaller fraction of the ticks feeds the watchdog, the overrun budget tolerates a missed slot
# for each of them, so the period need not have room for the call.
_RARE_FEED_FRACTION = 0.01
_TIMED_FEED_COUNT = 30  # calls that are timed, with the warm-up; empirical


class Watchdog:
    """The watchdog of the guarded lines' device. Its methods raise `DaqError`, except `close`.

    A run calls `open`, then `arm` just before the first tick, and `close` at its end.
    """

    def __init__(
        self,
        lines: Sequence[Line],
        timeout: float,
        rate: float,
        state: tick.State,
        *,
        is_automatic: bool,
    ) -> None:
        self.timeout = timeout
        self.feed_time = 0.0  # the seconds that each period must leave for feeding; set by `open`
        self._is_automatic = is_automatic
        self._is_fed_often = tick.FEEDS_PER_TIMEOUT / (timeout * rate) > _RARE_FEED_FRACTION
        self._lines = [line for line in lines if line.is_guarded]
        self._state = state
        self._task: WatchdogTask | None = None

    def is_skipped(self) -> bool:
        """Returns whether the card lacks a watchdog, and the rig file has not asked for one."""
        if not self._is_automatic:
            return False
        if Device(self._lines[0].pin.device).product_category != ProductCategory.X_SERIES_DAQ:
            return True
        return library.catch_error(self.verify) is not None

    def verify(self) -> None:
        """Checks that the card has the lines and a watchdog for them. It drives nothing."""
        library.close_task(self._create_task(self.timeout))
        self._lines[0].task.control(TaskMode.TASK_VERIFY)

    def open(self) -> None:
        """Clears an earlier run's expiration, and creates this run's task without starting it.

        Clearing may put an enable line back as it was, so the analogue pins must be safe already.
        """
        task = self._create_task(_SETUP_TIMEOUT)
        try:
            # NI's own test clears the expiration on a started task. But a card may just as well
            # refuse to start while it is expired, so this tries both orders.
            with suppress(DaqError):
                task.clear_expiration()
            task.start()
            task.clear_expiration()
            for line in self._lines:
                line.write(bool(line.pin.safe_level))
            if self._is_fed_often:
                self.feed_time = self._measure_feed_time(task)
        finally:
            library.close_task(task)
        self._task = self._create_task(self.timeout)

    def arm(self) -> None:
        """Starts the timer, which the tick must feed from here on, and raises `watchdog.line`."""
        assert self._task is not None, "open() comes first"
        self._state.watchdog_task = library.task_handle(self._task)
        self._state.watchdog_timeout_ns = int(1e9 * self.timeout)
        self._task.start()
        for line in self._lines:
            line.may_be_unsafe = True
            if not line.is_rig_channel:
                line.write(True)
        # The time is taken before the reset, so that the tick never underrates the timer's age.
        tick.store_feed_time(self._state)
        self._task.reset_timer()

    def close(self) -> None:
        """Disarms the watchdog, but only after it has expired if a line cannot be made safe."""
        errors = [library.catch_error(line.make_safe) for line in self._lines if line.may_be_unsafe]
        if any(errors):
            # Closing the task now would disarm it with the amplifier on.
            tick.wait_for_watchdog_expiry(self._state)
        task = self._task
        self._task = None
        self._state.watchdog_task = 0
        library.close_task(task)

    def _create_task(self, timeout: float) -> WatchdogTask:
        """Returns a verified task that sets every guarded line to its safe level on expiry."""
        task = WatchdogTask(self._lines[0].pin.device, timeout=timeout)
        with library.close_on_error(task):
            expiration_states = []
            for line in self._lines:
                level = Level.HIGH if line.pin.safe_level else Level.LOW
                expiration_states.append(DOExpirationState(str(line.pin), level))
            task.cfg_watchdog_do_expir_states(expiration_states)
            task.control(TaskMode.TASK_VERIFY)
        return task

    def _measure_feed_time(self, task: WatchdogTask) -> float:
        """Returns the seconds that a slow reset of the timer takes, called as the tick calls it."""
        state = self._state
        state.control_watchdog = library.function_address("ControlWatchdogTask")
        state.pacer.clock = library.clock()
        state.watchdog_task = library.task_handle(task)
        call_times = tick.CallTimes()
        durations = []
        try:
            for _ in range(_TIMED_FEED_COUNT):
                status = tick.time_watchdog_feed(state, call_times)
                if status:
                    raise library.last_error(status)
                durations.append(call_times.writing)
        finally:
            state.watchdog_task = 0
        return dry_run.slow_call_time(np.array(durations))


def make_watchdog(
    options: NidaqOptions, pinout: Pinout, lines: Sequence[Line], state: tick.State
) -> Watchdog | None:
    """Returns the watchdog that the rig file asks for, or an automatic one for an enable line.

    It does not touch the card. An automatic watchdog is skipped later if the card has none.
    """
    rate = pinout.setup.rate
    if options.requested_watchdog:
        return Watchdog(lines, options.requested_watchdog.timeout, rate, state, is_automatic=False)
    if options.watchdog is None and pinout.enable is not None:
        timeout = max(_AUTOMATIC_TIMEOUT, MIN_TIMEOUT_TICKS / rate)
        return Watchdog(lines, timeout, rate, state, is_automatic=True)
    return None
