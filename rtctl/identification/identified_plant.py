"""An identified model as the keys of a rig file's `plant`, laid over the model that was there."""

import math
from collections.abc import Mapping
from typing import Any

from rtctl.analysis.measurement import Measured
from rtctl.config.document import Document
from rtctl.config.validation import validate
from rtctl.contract import Plant
from rtctl.contract.mechanics import Friction
from rtctl.identification.fit import Identification

_UNITS = {"mass": "kg", "damping": "N s/m", "stiffness": "N/m", "coulomb": "N"}
_OUTSIDE = 1.5  # times beyond the band, where the data can no longer speak against a term


class IdentifiedPlant:
    """`same_zero` says that the record's position is counted as the rig's."""

    def __init__(
        self, found: Identification, prior: Plant, words: Mapping[str, str], *, same_zero: bool
    ) -> None:
        self._found, self._prior = found, prior
        self._scale = prior.newtons_per_volt / found.model.force_per_input
        self.mass = self._scale * found.model.mass
        self.keys: dict[str, Any] = {}
        self.uncertainty: dict[str, Any] = {}
        self._assumed = (
            [prior.gain_key, "resistance"] if prior.has_coil_voltage else [prior.gain_key]
        )
        self._notes: list[str] = []
        self.losses: list[str] = []  # what was found, and a rig cannot hold
        self._force(words["mass"], "mass")
        self._force("damping", "damping")
        if "mass" in found.model.assumed:  # the paper's fit
            self._assumed += [words["mass"], "coil_time_constant", "delay", "friction"]
        else:
            for add in (self._spring, self._friction, self._times, self._modes):
                add()
        self._hold(same_zero=same_zero)

    @property
    def plant(self) -> Plant:
        """What a rig file with these `keys` gives, with their rounding. Raises `InputError` if it would be refused."""
        keys = self._prior.model_dump(exclude_none=True) | self.keys
        return validate(Plant, keys, Document("the fit", {"plant": keys}), ("plant",))

    def comments(self) -> list[str]:
        found, (low, high) = self._found, self._found.band
        return [
            f"Its quality is {found.quality:.1%}, from {low / math.tau:.3g} to {high / math.tau:.4g} Hz.",
            f"ASSUMED and not measured, so they stay as given: {', '.join(self._assumed)}.",
            *(f"Warning: {warning}" for warning in (*found.warnings, *self.losses)),
            *(note for note in found.notes if note != found.note_on_scale),
            *self._notes,
        ]

    def _force(self, key: str, name: str) -> None:
        model, unit = self._found.model, self._prior.units.of(_UNITS[name])
        self.keys[key] = f"{self._scale * getattr(model, name):.5g} {unit}"
        if name in model.uncertainty:
            self.uncertainty[key] = f"{self._scale * model.uncertainty[name]:.2g} {unit}"

    def _spring(self) -> None:
        found, given = self._found, self._prior.stiffness
        if (
            given
            and not found.model.stiffness
            and _OUTSIDE * math.sqrt(given / self.mass) < found.band[0]
        ):
            self._assumed.append("stiffness")
        elif given or found.model.stiffness:
            self._force("stiffness", "stiffness")

    def _friction(self) -> None:
        model = self._found.model
        if "coulomb" in model.assumed:
            self._assumed.append("friction")
        elif model.coulomb or self._prior.coulomb:
            self._force("friction", "coulomb")
            if isinstance(self._prior.friction, Friction):
                self._notes.append(
                    "friction is now Coulomb's alone: its other keys were not measured, and are gone"
                )

    def _times(self) -> None:
        model = self._found.model
        self.keys |= {
            "coil_time_constant": _milliseconds(model.mu),
            "delay": _milliseconds(model.delay),
        }
        # The two are far less certain than their sum, which is what a loop feels.
        self.uncertainty["delay"] = f"{1e3 * model.uncertainty['lag_and_delay']:.2g} ms"
        if "mu" in model.assumed and model.mu:
            self._assumed.append("coil_time_constant")

    def _modes(self) -> None:
        model, top = self._found.model, self._found.band[1]
        highest = max([top, *(_OUTSIDE * mode.frequency for mode in model.modes)])
        beyond = [mode for mode in self._prior.modes if mode.frequency > highest]
        modes = [(mode.frequency, mode.damping_ratio, mode.gain) for mode in model.modes]
        modes += [(mode.frequency, mode.damping_ratio, mode.gain) for mode in beyond]
        if modes or self._prior.modes:
            self.keys["modes"] = [_mode(*mode, digits=5) for mode in modes]
        if model.modes:
            self.uncertainty["modes"] = [
                _mode(*mode[:3], digits=2) for mode in model.mode_uncertainty
            ]
        if any(mode.skew for mode in model.modes):
            skew = max(abs(mode.skew) for mode in model.modes)
            self.losses.append(
                f"a rig's modes have no skew, so near them the phase is up to {math.degrees(skew):.0f}° off: "
                "leave that much more margin"
            )
        if beyond:
            self._assumed.append(f"the modes above {top / math.tau:.4g} Hz")

    def _hold(self, *, same_zero: bool) -> None:
        found, prior, unit = self._found, self._prior, self._prior.units.output
        # At rest the modes bend too, so the sensor shows a softer or a stiffer spring than the rigid part's.
        spring = 1 / float(found.model.response(0.0).real) if found.model.stiffness else 0.0
        if (
            spring and found.measures is not Measured.POSITION
        ):  # the record does not say where the axis was
            self._assumed.append("hold_voltage")
            if prior.rest == "anywhere":
                self.keys["rest"] = f"0 {prior.units.position}"
                self._assumed.append("rest")
        elif spring and prior.rest == "anywhere":
            self.keys["rest"] = (
                f"{found.hold_position - found.hold / spring:.5g} {prior.units.position}"
            )
            self.keys["hold_voltage"] = f"0 {unit}"
        elif (
            "hold" in found.model.assumed
            or "stiffness" in self._assumed
            or (spring and not same_zero)
        ):
            self._assumed.append("hold_voltage")
        elif spring or prior.stop_side:
            self.keys["hold_voltage"] = (
                f"{found.hold + spring * (prior.relaxed_position - found.hold_position):.5g} {unit}"
            )
        else:  # it could not rest there with a steady load, so what was measured is friction or noise
            self._notes.append(
                f"the hold of {found.hold:.3g} {unit} is left out, as the axis rests off its stops"
            )


def _milliseconds(seconds: float) -> str:
    return f"{1e3 * round(seconds, 7):.4g} ms"


def _mode(frequency: float, ratio: float, gain: float, *, digits: int) -> dict[str, Any]:
    return {
        "frequency": f"{frequency / math.tau:.{digits}g} Hz",
        "damping_ratio": f"{100 * ratio:.{min(digits, 3)}g} %",
        "gain": float(f"{gain:.{min(digits, 4)}g}"),
    }
