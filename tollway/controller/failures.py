"""Why a call to the service changed nothing, other than bad input or the data plane."""

from tollway.errors import TollwayError


class NotFound(TollwayError):
    """No request has this id."""


class Conflict(TollwayError):
    """The call is well formed, but clashes with what was decided before."""

    def __init__(self, message: str, rival: str | None = None) -> None:
        super().__init__(message)
        self.rival = rival
        """The id of the other request that the message names."""


class Forbidden(TollwayError):
    """The caller's role does not allow it."""


class Outdated(TollwayError):
    """What the caller wants to change is no longer as the caller has seen it."""


class TooLarge(TollwayError):
    """The call is past a limit on size."""


class Busy(TollwayError):
    """Too much is waiting already."""


class OverLimit(Busy):
    """A customer has used up its own share."""


class Unavailable(TollwayError):
    """The state cannot be used, or the controller is stopping or does not lead."""


class OutcomeUnknown(TollwayError):
    """The one failure that may have changed something: the database was lost during a commit."""


class LeadLost(TollwayError):
    """What this controller remembers is outdated, so it must start again."""
