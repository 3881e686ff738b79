"""Measured figures beside their targets."""


class Score:
    def __init__(self) -> None:
        self.exit_status = 0

    def at_least(self, what: str, measured: float, target: float) -> None:
        self._show(what, measured, f">= {target:g}", is_met=measured >= target)

    def at_most(self, what: str, measured: float, target: float) -> None:
        self._show(what, measured, f"<= {target:g}", is_met=measured <= target)

    def _show(self, what: str, measured: float, target: str, *, is_met: bool) -> None:
        print(
            f"  {what}: {measured:.3f}; the target of {target} is {'met' if is_met else 'MISSED'}"
        )
        self.exit_status |= not is_met
