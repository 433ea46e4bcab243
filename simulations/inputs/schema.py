"""The case file: finding it, its keys, and reading them with every fault recorded.

cattrs would turn 3.7 or true into a bus number, and gives up a whole table for one bad key.
"""

import os
import re
import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from types import MappingProxyType, NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

import attrs

from derbid.agents import CapacitorBank, LineLimit, TapChanger
from derbid.grid import limits
from derbid.grid.validation import InputError, Problem, bad_input, out_of_range, refuse
from derbid.market.terms import Connection, ImbalancePrice, ReserveRule
from derbid.simulations.horizon import Horizon
from derbid.simulations.inputs.findings import Findings, nearest, read_text, suggestion
from derbid.simulations.inputs.tables.profile_file import ProfileFile

_FOLDER = Path(__file__).parent.parent / "cases"

BUNDLED_CASES: Mapping[str, Path] = MappingProxyType(
    {
        "tiny": _FOLDER / "tiny" / "case.toml",
        "ieee30-voltage": _FOLDER / "ieee30" / "voltage.toml",
        "ieee30-congested": _FOLDER / "ieee30" / "congested.toml",
        "grid500-voltage": _FOLDER / "grid500" / "voltage.toml",
        "mixed": _FOLDER / "ieee30" / "mixed.toml",
    }
)
"""Each bundled case's file, by its name."""

STARTERS: Mapping[str, Path] = MappingProxyType(
    {name: _FOLDER / name / "case.toml" for name in ("battery", "zone", "uncertain", "rivals")}
)
"""Small cases without a network, into which users put their own data."""

CASE_NAMES = ", ".join([*BUNDLED_CASES, *STARTERS])


def copy_case(name: str, directory: str | PathLike[str], *, rename: bool = False) -> Path:
    """Write a bundled or starter case as `directory/case.toml` and its files, and return that path.

    Args:
        name: "battery", "zone", "uncertain", or one of `BUNDLED_CASES`.
        directory: Where the copy goes.
        rename: Leave out the case's name, so that it takes that of its folder.

    Raises:
        InputError: One of the files exists already, in which case none is written.
    """
    if name not in (known := {**BUNDLED_CASES, **STARTERS}):
        raise bad_input(name, "", "no bundled case has this name", suggestion(name, known))
    source = known[name]
    case = tomllib.loads(source.read_text(encoding="utf-8"))
    market, feeder = case["market"], case.get("feeder", {})
    names = [case["profiles"], market.get("network"), market.get("offers"), feeder.get("network")]
    names += case.get("actual", {}).values()
    files = {file: (source.parent / file).read_bytes() for file in names if file}
    text = source.read_bytes()
    if rename and "name" in case:
        text = re.sub(rb"(?m)^name = .*\n", b"", text, count=1)
    return write_case(directory, files | {"case.toml": text})


def write_case(directory: str | PathLike[str], files: Mapping[str, bytes]) -> Path:
    """Write all of `files` or none, over nothing, and return the path of `case.toml`."""
    directory = Path(directory)
    written: list[Path] = []
    try:
        refuse(
            Problem(file=str(path), field="", fault="it exists already", fix="Choose a new folder")
            for path in (directory / name for name in files)
            if path.exists() or path.is_symlink()
        )
        directory.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            with (directory / name).open("xb") as file:
                written.append(directory / name)
                file.write(content)
    except OSError as error:
        for path in written:
            path.unlink(missing_ok=True)
        fault = f"it cannot be written ({error.strerror})"
        raise bad_input(directory, "", fault, "Choose another folder") from error
    return directory / "case.toml"


_FAULTY: Any = object()
_Object = TypeVar("_Object")
_GIVEN: dict[type, str] = {dict: "a table", list: "a list"}
_WANTED: dict[type, str] = {
    str: "text in quotes",
    bool: "true or false, without quotes",
    int: "a whole number, without quotes",
    float: f"a number below {limits.LARGEST_NUMBER:g}, without quotes",
    tuple: "a list of tables, as [[name]] or [{ ... }]",
}


@attrs.define
class Structurer:
    """Builds what it can: a faulty value that is optional, or one of a list, is left out.

    Attributes:
        keys: The key of each (class, field) that is not spelled like the field.
        faulty: The places of the values that were left out.
        defaults: For each table's place, the value taken for each key that it leaves out, unless
            that is nothing.
    """

    file: str
    findings: Findings
    keys: Mapping[tuple[type, str], str]
    faulty: set[str] = attrs.Factory(set)
    defaults: dict[str, dict[str, object]] = attrs.Factory(dict)

    def build(self, kind: Any, value: object, place: str = "") -> Any:
        options = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
        for option in options:
            shape = get_origin(option) or option
            if shape is tuple and isinstance(value, list):
                return self._list(get_args(option)[0], value, place)
            if shape is dict and isinstance(value, dict) and get_args(option)[0] is str:
                return self._named_table(get_args(option)[1], value, place)
            if shape is dict and isinstance(value, dict):
                return self._numbered_table(get_args(option)[1], value, place)
            if attrs.has(shape) and isinstance(value, dict):
                return self._instance(shape, value, place)
            if shape is str and isinstance(value, str):
                return value if value.strip() else self._fault(place, "it is empty", "Fill it in")
            if shape is bool and isinstance(value, bool):
                return value
            if shape is Literal and value in get_args(option):
                return value
            if shape in (int, float) and _is_number(value) and shape(value) == value:
                return shape(value)
        wanted = " or ".join(_wanted(option) for option in options if option is not NoneType)
        given = _GIVEN.get(type(value)) or repr(value)[:40]
        return self._fault(place, f"{given} is not possible", f"Give {wanted}")

    def _list(self, kind: Any, values: list[object], place: str) -> tuple[Any, ...]:
        items = [self.build(kind, value, f"{place}[{n}]") for n, value in enumerate(values, 1)]
        if any(item is _FAULTY for item in items):
            self.faulty.add(place)
        return tuple(item for item in items if item is not _FAULTY)

    def _named_table(self, kind: Any, table: dict[str, object], place: str) -> Any:
        items = {key: self.build(kind, value, f"{place}.{key}") for key, value in table.items()}
        return _FAULTY if any(item is _FAULTY for item in items.values()) else items

    def _numbered_table(self, kind: Any, table: dict[str, object], place: str) -> Any:
        items = {}
        for key, value in table.items():
            if not (key.isdecimal() and len(key) < 16) or int(key) in items:
                fix = "Give each key as a whole number, once"
                return self._fault(f"{place}.{key}", "this key is not possible", fix)
            items[int(key)] = self.build(kind, value, f"{place}.{key}")
        return _FAULTY if _FAULTY in items.values() else items

    def _instance(self, cls: type, table: dict[str, object], place: str) -> Any:
        prefix = f"{place}." if place else ""
        settable = (field for field in attrs.fields(attrs.resolve_types(cls)) if field.init)
        fields = {self.keys.get((cls, field.name), field.alias): field for field in settable}
        absent = [key for key in fields if key not in table]
        for key in (key for key in table if key not in fields):
            meant = nearest(key, absent)
            self._fault(prefix + key, "unknown key", suggestion(key, [meant] if meant else fields))
            if meant:
                self.faulty.add(prefix + meant)
        values = {}
        for key, field in fields.items():
            value = self.build(field.type, table[key], prefix + key) if key in table else _FAULTY
            if value is not _FAULTY:
                values[field.alias] = value
                continue
            if key in table:
                self.faulty.add(prefix + key)
            if field.default is attrs.NOTHING:
                self.missing(prefix + key)
                values[field.alias] = None if NoneType in get_args(field.type) else _FAULTY
        if any(value is _FAULTY for value in values.values()):
            return _FAULTY
        instance = self._call(cls, values, place)
        for key in absent:
            if (default := getattr(instance, fields[key].name, None)) not in (None, ()):
                self.defaults.setdefault(place, {})[key] = default
        return instance

    def _call(self, cls: type, values: dict[str, Any], place: str) -> Any:
        with self.findings.catch(self.file, f"{place}." if place else ""):
            try:
                return cls(**values)
            except InputError:
                raise
            except ValueError as error:  # from the validators of a user's class
                self._fault(place, f"{cls.__name__} refuses it ({error})", "Correct it")
        return _FAULTY

    def whole(self, cls: type[_Object], value: object, place: str) -> _Object | None:
        """The instance, unless any part of it is faulty.

        A default that stood in for a faulty value would lead to further, false findings.
        """
        known = len(self.faulty)
        built: _Object = self.build(cls, value, place)
        return None if built is _FAULTY or len(self.faulty) > known else built

    def source(
        self, given: str | PathLike[str] | _Object | None, named: str | None, place: str
    ) -> Path | _Object | None:
        """What was given from Python, or else the file that the case names at `place`."""
        if given is not None:
            return Path(given) if isinstance(given, str | PathLike) else given
        if named is None:
            self.missing(place)
            return None
        path = Path(self.file).parent / named.replace("\\", "/")
        if os.path.isfile(path):  # noqa: PTH113 (unlike Path.is_file, it never raises)
            return path
        fix = "Give the path of a file, starting from the case file's folder"
        self._fault(place, f"there is no file {path}", fix)
        return None

    def optional(self, kind: Any, value: object, place: str) -> Any:
        """What `build` makes of a value, or None if that is faulty."""
        if (built := self.build(kind, value, place)) is _FAULTY:
            self.faulty.add(place)
            return None
        return built

    def is_faulty(self, place: str) -> bool:
        """Whether the value at `place`, or any part of it, was left out."""
        return any(re.match(rf"{re.escape(place)}($|[.\[])", other) for other in self.faulty)

    def missing(self, place: str) -> None:
        """Report that a value is needed, unless it was given and has been reported as faulty."""
        if place not in self.faulty:
            self._fault(place, "it is missing", "Add it")

    def _fault(self, place: str, fault: str, fix: str) -> Any:
        self.findings.problems.append(Problem(file=self.file, field=place, fault=fault, fix=fix))
        return _FAULTY


def _wanted(kind: Any) -> str:
    shape = get_origin(kind) or kind
    if shape is Literal:
        return " or ".join(map(repr, get_args(kind)))
    if shape is tuple and not attrs.has(get_args(kind)[0]):
        return "a list"
    if shape in _WANTED or shape is dict or attrs.has(shape):
        return _WANTED.get(shape, "a table")
    return "this field, in its class, the type float, int, str or bool, or a tuple of one"


def _is_number(value: object) -> bool:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return abs(value) <= limits.LARGEST_NUMBER


FORMAT = 1

# Keys that cannot be the names of their fields, because "from" is Python's.
KEYS: dict[tuple[type, str], str] = {(LineLimit, "from_bus"): "from", (LineLimit, "to_bus"): "to"}


@attrs.frozen(kw_only=True)
class DerivedOffers:
    """How generators and their costs become offers.

    Attributes:
        steps: The number of blocks for a curved polynomial cost.
        reserve_share: The share of each block that is offered as up and as down reserve.
        reserve_price_share: The price of that reserve, as a share of the block's energy price.
    """

    steps: int = 4
    reserve_share: float = 0.1
    reserve_price_share: float = 0.25

    def __attrs_post_init__(self) -> None:
        refuse(
            out_of_range("steps", self.steps, 1, 100)
            + out_of_range("reserve_share", self.reserve_share, 0, 1)
            + out_of_range("reserve_price_share", self.reserve_price_share, 0)
        )


@attrs.frozen(kw_only=True)
class MarketSection:
    """The keys of all kinds of market. Which are needed depends on the kind."""

    network: str | None = None
    offers: str | None = None
    derived_offers: DerivedOffers | None = None
    connects_at: int | None = None
    load_profile: str | dict[int, str] | None = None
    demand: str | None = None
    energy_price: str | None = None
    up_price: str | None = None
    down_price: str | None = None
    up_requirement: str | None = None
    down_requirement: str | None = None
    energy_price_cap: float | None = None
    energy_price_floor: float | None = None
    reserve_price_cap: float | None = None
    curtailment_penalty: float | None = None
    offer_floor: float | None = None
    lot_mw: float | None = None
    price_tick: float | None = None
    reserve_rule: ReserveRule | None = None


@attrs.frozen(kw_only=True)
class FeederSection:
    network: str | None = None
    connects_at: int | None = None
    load_profile: str
    voltage_min: float
    voltage_max: float
    tap: TapChanger | None = None
    capacitors: tuple[CapacitorBank, ...] = ()
    line_limits: tuple[LineLimit, ...] = ()


@attrs.frozen(kw_only=True)
class AggregatorSection:
    """The keys of one `[[aggregator]]` beside its fleet."""

    name: str
    strategy: str = "price-maker"
    connects_at: int | None = None
    connection: Connection = attrs.field(factory=Connection)


@attrs.frozen(kw_only=True)
class SettlementSection:
    imbalance_premium: float = 0.5
    imbalance_price: str | ImbalancePrice | None = None

    def __attrs_post_init__(self) -> None:
        refuse(out_of_range("imbalance_premium", self.imbalance_premium, 0))


ProfileEntries = str | ProfileFile | tuple[str | ProfileFile, ...]


def profile_files(entries: ProfileEntries) -> list[ProfileFile]:
    listed = entries if isinstance(entries, tuple) else (entries,)
    return [ProfileFile(file=entry) if isinstance(entry, str) else entry for entry in listed]


@attrs.frozen(kw_only=True)
class ActualSection:
    profiles: ProfileEntries = ()
    offers: str | None = None


@attrs.frozen(kw_only=True)
class UncertaintySection:
    """The keys of all three sources of realisations."""

    realisations: int | None = None
    seed: int | None = None
    autocorrelation: float | None = None
    profile_error: dict[str, float] | None = None
    offer_error: dict[str, float] | None = None
    profiles: str | ProfileFile | None = None
    offers: str | None = None
    past_days: int | None = None


@attrs.frozen(kw_only=True)
class CaseFile:
    """All but the fleet. A required key is None only if it is faulty, so the rest is checked."""

    format: int | None
    name: str | None = None
    currency: str | None
    period_hours: float | None = None
    profiles: ProfileEntries = ()
    market: MarketSection | None
    connection: Connection = attrs.field(factory=Connection)
    horizon: Horizon = attrs.field(factory=Horizon)
    settlement: SettlementSection = SettlementSection()
    actual: ActualSection | None = None
    uncertainty: UncertaintySection | None = None

    @property
    def profile_files(self) -> list[ProfileFile]:
        return profile_files(self.profiles)


def find_case(case: str | PathLike[str]) -> Path:
    """A bundled name always means the bundled case. A starter's name yields to a user's folder."""
    if isinstance(case, str) and case in BUNDLED_CASES:
        return BUNDLED_CASES[case]
    path = Path(case)
    try:
        if path.is_dir():
            return path / "case.toml"
        if path.exists():
            return path
    except OSError as error:
        fault = f"it cannot be read ({error.strerror})"
        raise bad_input(path, "", fault, "Check the path") from error
    if isinstance(case, str) and case in STARTERS:
        return STARTERS[case]
    fix = f"Give the path of a case file, or one of {CASE_NAMES}"
    raise bad_input(path, "", "there is no such file or bundled case", fix)


def read_document(path: Path, findings: Findings) -> dict[str, Any]:
    text = read_text(path, findings)
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise bad_input(path, "", "it is nested too deeply", "Give a case file") from None
    except ValueError as error:
        line = re.search(r"at line (\d+)", str(error))
        shown = text.split("\n")[int(line[1]) - 1][:60] if line else ""
        fix = "Write paths with /" if "\\" in shown else "Mend it"
        fault = f"it is not valid TOML: {error}" + (f", in {shown!r}" if shown else "")
        raise bad_input(path, "", fault, fix) from None
    if not document:
        raise bad_input(path, "", "it is empty", "Start from a copy made by derbid new")
    if type(version := document.get("format")) is int and version != FORMAT:
        fault = f"this version of derbid reads format {FORMAT}, not {version}"
        raise bad_input(path, "format", fault, "Correct it, or upgrade derbid")
    return document
