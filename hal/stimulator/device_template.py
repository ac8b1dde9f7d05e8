"""A device for `evokd adapter run`. Fill in the three calls with your vendor's library.

The adapter around it keeps the lease, the tokens and the rule that nothing is played twice. Each call must
return within 50 ms: hand slow work to a thread that `stop` can cancel. Test it with `evokd adapter check`
on a load board or an implant in a box, and watch the output on an oscilloscope, before any listener.
"""

from hal.stimulator.adapter import Device  # and medel_levels
from protocol.adapter import Program


class LabDevice(Device):
    """One research interface."""

    profile = "cic4"  # or "cic3", or "medel"
    can_alternate = False  # True once start() plays table.inverted, and an oscilloscope has shown it

    def start(self, program: Program) -> None:
        """Begin to play, and return. Raise if the tables can't be played exactly.

        For each of `program.epochs`, for each of `program.trials`: send `trial.trigger`, play
        `trial.tables` in turn `trial.repeat` times, and wait `program.pause_ticks`. A table has one pulse
        of `table.phases` at each of `table.onset_ticks`, at the matching one of `table.levels`. For
        `medel` those are whole µA, and `medel_levels(table)` gives the RIB2's range and levels for them.
        Level 0 of a `cic4` or `medel` is a pulse without current: send it, and its power-up frame.

        With `can_alternate`, `table.inverted` may be a list in place of None. Where it is true, give each
        phase of that pulse the opposite sign.
        """
        raise NotImplementedError("fill in start()")

    def stop(self) -> None:
        """Fall silent at once, and drop whatever is queued. It is also called while nothing plays."""
        raise NotImplementedError("fill in stop()")

    def playing(self) -> bool:
        """True from `start` until the program ends or is stopped. Raise on a fault, such as a lost coil.

        Ask the hardware, and not a flag of your own: this is what confirms silence after an abort.
        """
        raise NotImplementedError("fill in playing()")
