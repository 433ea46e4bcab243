"""The keys by which a case file says how to read a table of profiles."""

from collections.abc import Iterable

import attrs

from derbid.grid.validation import bad_input, listing
from derbid.simulations.inputs.clocks import zone_named
from derbid.simulations.inputs.tables import times
from derbid.simulations.inputs.tables.table import column_key


@attrs.frozen(kw_only=True)
class ProfileFile:
    """An entry of `profiles` in a case file. Only `file` is always needed.

    Attributes:
        time: The column of times, or several such as date and hour.
        stamps: Whether a time is the "start" or the "end" of its period.
        select: The rows to keep, as the value that each of these columns must hold.
        timezone: The zone whose dates make the days.
        written_in: The zone of times that have no offset, if it is not `timezone`.
        date_order: "dmy", "mdy" or "ymd".
        sheet: The sheet of a workbook.
        header: The names of the columns, if the file has none.
        values: The name of the profile in a table of days by hours.
        rename: A new name for each of these columns.
        scale: A factor for each of these columns, by its new name.
    """

    file: str
    time: str | tuple[str, ...] = ()
    stamps: str | None = None
    select: dict[str, str | float] = attrs.Factory(dict)
    timezone: str | None = None
    written_in: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    header: tuple[str, ...] = ()
    values: str | None = None
    rename: dict[str, str] = attrs.Factory(dict)
    scale: dict[str, float] = attrs.Factory(dict)

    def __attrs_post_init__(self) -> None:
        for key, choices in (("stamps", ("start", "end")), ("date_order", times.DATE_ORDERS)):
            if (value := getattr(self, key)) not in (None, *choices):
                fix = f"Give one of {listing(map(repr, choices))}"
                raise bad_input("", key, f"{value!r} is not possible", fix)
        for key in ("timezone", "written_in"):
            if name := getattr(self, key):
                zone_named(name, key)

    @property
    def time_columns(self) -> tuple[str, ...]:
        return (self.time,) if isinstance(self.time, str) else self.time

    def for_columns(self, names: Iterable[object]) -> "ProfileFile":
        """The keys for a DataFrame in the file's place: just the zone, if it is unlike it."""
        named = {column_key(name) for name in (*self.time_columns, *self.select, *self.rename)}
        if not self.header and named <= {column_key(str(name)) for name in names}:
            return self
        return ProfileFile(file=self.file, timezone=self.timezone)


def add_key(key: str) -> str:
    """The fix that asks for one more key."""
    return f"Add {key} to the file's entry in profiles"
