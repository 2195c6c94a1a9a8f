"""How many SCF steps each geometry of a trajectory gets, and when that is checked.

The same steps at every geometry leave an error that is as reversible in time as the prediction. Steps that follow a
tolerance would leave one that comes and goes, and heats the atoms.
"""

from dataclasses import dataclass

_FEWEST_STEPS = 2
_MOST_STEPS = 12
_FIRST_CHECK = 10  # geometries after the history is complete, and after a check that failed
_CHECK_INTERVAL = 50
_ALLOWED = 0.35, 0.55  # the least and the most of the promised force error that the iteration may leave
_NEEDLESSLY_SMALL = 0.04


@dataclass
class Pace:
    least_steps: int = _FEWEST_STEPS
    until_check: int = _FIRST_CHECK

    @property
    def is_check_due(self) -> bool:
        return self.until_check <= 0

    def count(self, steps: int) -> None:
        """Count a geometry that took these steps to meet the tolerances. If they were more, so are the next one's."""
        self.until_check -= 1
        if steps > self.least_steps:
            self._add_step()

    def judge(self, error: float, room: float) -> None:
        """Learn from a check how far the forces were from converged ones, and what the other errors leave for that.

        Both are shares of the promise.
        """
        self.until_check = _CHECK_INTERVAL
        if error > min(max(room, _ALLOWED[0]), _ALLOWED[1]):
            self._add_step()
            self.until_check = _FIRST_CHECK
        elif error < _NEEDLESSLY_SMALL:
            self.least_steps = max(self.least_steps - 1, _FEWEST_STEPS)

    def _add_step(self) -> None:
        self.least_steps = min(self.least_steps + 1, _MOST_STEPS)
