"""The ways in which a control problem has no solution, or none that could be found."""


class NotStabilizableError(ValueError):
    """No feedback makes the plant stable in mean square."""


class UndecidedError(ValueError):
    """No solution was found, and nothing shows that there is none."""


class IllPosedError(ValueError):
    """The cost has no minimum, or no stabilising gain attains it.

    Attributes
    ----------
    time : float or None
        On a finite horizon, the time at which the Riccati equation breaks down on its way back
        from the end. A horizon that starts later than this has a solution.
    """

    def __init__(self, message: str, time: float | None = None) -> None:
        super().__init__(message)
        self.time = time
