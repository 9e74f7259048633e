"""The two ways in which a control problem can have no solution."""


class NotStabilizableError(ValueError):
    """No constant gain makes the plant stable in mean square."""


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
