"""Stretches of time that an admin has set aside: maintenance of a node, and bookings."""

from msgspec import Struct

from caei.admission.model.holds import Hold
from caei.admission.model.scopes import WHOLE, Scope


class Window(Struct, frozen=True, order=True):
    """From a start up to an end, in Unix time."""

    start: float
    end: float

    def overlaps(self, start: float, end: float) -> bool:
        return self.start < end and start < self.end


class Booking(Struct, frozen=True, order=True):
    """Amounts that a namespace is to have during a window."""

    window: Window
    namespace: str
    amounts: tuple[tuple[str, int], ...]
    scope: Scope = WHOLE


class Booked(Struct, frozen=True):
    """What a round made of a booking."""

    booking: Booking
    hold: Hold | None  # None if it cannot be met
    complaint: str = ""  # why it cannot be met, or will be met late
