"""RINEX observation files of versions 2, 3 and 4, plain or in Hatanaka's compact form."""

import dataclasses
import itertools
import os
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from jaxfg.frames import Epoch
from jaxfg.io.gnss._headers import epoch_of, kind_of_rinex, label_of, satellite_id, time_system
from jaxfg.io.gnss._observations import GnssObservations, merged
from jaxfg.io.text import LARGEST, FileError, LineError, Path, number, reading

_FIELD, _DIGITS = 16, 14  # A value has 14 columns, then one for a loss of lock and one for its strength.
_FIELDS_A_LINE, _IDS_A_LINE = 5, 12  # In version 2.
_POWER_FAILURE, _CYCLE_SLIPS = 1, 6  # An epoch's flags. Those between them announce header lines.
_LOST_LOCK, _HALF_CYCLE = 1, 2  # The bits of a loss-of-lock indicator.
_OWN_TIME = {"R": "GLO", "C": "BDT"}  # Of a file of one system that names none.
_MOST_TYPES = 99
_COMPACTION = 2.5  # The least factor by which a compact file grows.


def read_rinex(files: Path | Sequence[Path]) -> GnssObservations:
    """One receiver's observations, from RINEX files of versions 2 to 4. Compact ones need the extra `gnss`."""
    parts = []
    for path in [files] if isinstance(files, str | os.PathLike) else files:
        with reading(path) as text:
            if (kind := kind_of_rinex(text)) != "O":
                found = {"N": "navigation", "G": "navigation", "C": "clock", "M": "weather"}.get(kind)
                raise LineError(
                    1, "expected RINEX observations" + (f", and this is a {found} file" if found else "")
                )
            if "CRINEX VERS" not in text[:2000]:
                parts += _Reader(text).parts()
                continue
            expanded = _expanded(text)
            try:
                parts += _Reader(expanded).parts()
            except LineError as error:
                raise FileError(f"{os.fspath(path)}, once expanded, {error}") from None
    if not parts:
        raise ValueError("Give at least one RINEX file.")
    if len(names := {part.name for part in parts if part.name}) > 1:
        raise ValueError(
            f"These files are of several receivers: {', '.join(sorted(names))}. Give one at a time."
        )
    return merged(parts)


def _expanded(text: str) -> str:
    too_large = ValueError(f"it is larger than the limit of {LARGEST // 2**20} MiB, after expansion")
    if len(text) * _COMPACTION > LARGEST:
        raise too_large
    if not text.endswith("\n") and not text.endswith(" "):
        raise LineError(
            text.count("\n") + 1, "the file ends in the middle of a line. If it is whole, end the line"
        )
    text = text.lstrip("\n")
    try:
        content = _by_hatanaka(text if text.endswith("\n") else text + "\n")
    except LineError:
        # A blank line is a record in a compact file. Those at the end may also be an editor's.
        trimmed = text.rstrip() + "\n"
        if trimmed == text or not text.endswith("\n"):
            raise
        content = _by_hatanaka(trimmed)
    if len(content) > LARGEST:
        raise too_large
    return content.decode("utf-8", "replace")


def _by_hatanaka(text: str) -> bytes:
    try:
        import hatanaka
    except ImportError:
        raise ValueError(
            "a compact RINEX file needs hatanaka. Install it with: pip install 'jaxfg[gnss]'"
        ) from None
    try:
        with warnings.catch_warnings(record=True) as complaints:
            warnings.simplefilter("always", UserWarning)
            content = hatanaka.crx2rnx(text.encode())
        if complaint := next((one.message for one in complaints if one.category is UserWarning), None):
            raise hatanaka.HatanakaException(complaint)
    except hatanaka.HatanakaException as error:
        line = re.search(r"line (\d+)", str(error))
        cause = " ".join(str(error).split("start>")[0].split())[:200]
        raise LineError(
            int(line[1]) if line else 1, f"the compact data are cut or corrupt ({cause})"
        ) from None
    return content


@dataclasses.dataclass
class _Records:
    """The records that share their types and scale factors: each one's fields as one string, and its first line."""

    fields: list[str] = dataclasses.field(default_factory=list)
    lines: list[int] = dataclasses.field(default_factory=list)
    epochs: list[int] = dataclasses.field(default_factory=list)
    satellites: list[str] = dataclasses.field(default_factory=list)


_Layout = tuple[tuple[str, float], ...]  # Each type, and the factor by which its values were multiplied.


class _CutError(LineError):
    """The file ends too soon."""


class _Reader:
    def __init__(self, text: str) -> None:
        lines = text.split("\n")
        self.unended = lines[-1] if lines[-1].strip() else lines.pop() and ""
        self.lines: Iterator[tuple[int, str]] = enumerate(lines, 1)
        self.last, self.name, self.notes = len(lines), "", list[str]()
        self.types: dict[str, list[str]] = {}  # By system. Version 2 has one list, under "".
        self.counts: dict[str, tuple[int, int]] = {}  # How many types are announced, and on which line.
        self.factors: dict[tuple[str, str], float] = {}  # By system and type. An empty type stands for all.
        self.epochs: list[Epoch] = []
        self.power_failures: list[int] = []
        self.records: dict[_Layout, _Records] = {}
        self.announced_end: list[str] = []
        self._read_header()

    def _next(self, what: str) -> tuple[int, str]:
        if (found := next(self.lines, None)) is None:
            raise _CutError(self.last, f"the file ends in the middle of {what}")
        return found

    def _read_header(self) -> None:
        n, first = next((n, line) for n, line in self.lines if "RINEX VERSION / TYPE" in line.upper())
        self.version = int(number(first[:9], "the version", n))
        if self.version not in (2, 3, 4):
            raise LineError(n, f"RINEX version {first[:9].strip()} is not supported, only 2 to 4")
        self.system = time_system(_OWN_TIME.get(first[40:41], "GPS"), n)
        header = []
        while "END OF HEADER" not in (line := self._next("its header"))[1].upper():
            header.append(line)
        self._take_header(header)
        if not self.types:
            raise LineError(line[0], "the header lists no types of observation")

    def _take_header(self, lines: list[tuple[int, str]]) -> None:
        system, factor = "", 1.0
        for n, line in lines:
            label, content = label_of(line), line[:60]
            if label in ("# / TYPES OF OBSERV", "SYS / # / OBS TYPES"):
                if content[:6].strip():
                    system = content[0].upper() if label.startswith("SYS") else ""
                    self.types[system], self.counts[system] = (
                        [],
                        (int(number(content[1:6], "the count", n)), n),
                    )
                self.types.setdefault(system, []).extend(content[6:].upper().split())
            elif label in ("OBS SCALE FACTOR", "SYS / SCALE FACTOR"):
                start = 10 if label.startswith("SYS") else 12
                if content[:start].strip():
                    system = content[0].upper() if label.startswith("SYS") else ""
                    factor = number(content[1:6], "the scale factor", n)
                if factor < 1:
                    raise LineError(n, "a scale factor is 1 or more")
                self.factors |= {(system, kind): factor for kind in content[start:].upper().split() or [""]}
            elif label == "TIME OF FIRST OBS" and (named := content[43:].strip(" .0123456789")):
                self.system = time_system(named, n)
            elif label == "TIME OF LAST OBS":
                self.announced_end = content.split()
            elif line.rstrip().upper().endswith("MARKER NAME"):  # Its columns may count bytes.
                self.name = self.name or line.rstrip()[: -len("MARKER NAME")].strip()
            elif label == "SYS / PCVS APPLIED" and content[1:].strip():
                self.notes.append(
                    "the header says that antenna patterns are already applied, and they may count twice"
                )
        for system, types in self.types.items():
            count, n = self.counts.get(system, (0, lines[0][0] if lines else 1))
            mismatch = f"{count} types of observation are announced, and {len({*types})} are listed"
            if not count or not 0 < len({*types}) == len(types) <= _MOST_TYPES:
                raise LineError(n, mismatch)
            if len(types) != count:
                warnings.warn(f"On line {n} of a RINEX file {mismatch}. The list is taken.", stacklevel=5)
                self.counts[system] = len(types), n
        self.by_system = {system: self._records_of(system) for system in self.types}

    def _records_of(self, system: str) -> _Records:
        common = self.factors.get((system, ""), 1.0)
        layout = tuple((kind, self.factors.get((system, kind), common)) for kind in self.types[system])
        return self.records.setdefault(layout, _Records())

    def _read_epoch(self, n: int, line: str) -> None:
        if self.version > 2 and not line.startswith(">"):
            raise LineError(n, f"expected an epoch, which starts with >, not {line[:30]!r}")
        date, rest = (line[:26], line[26:]) if self.version == 2 else (line[1:29], line[29:])
        if not re.fullmatch(r"  [0-6 ][ \d]{2}\d", rest[:6], re.ASCII):
            raise LineError(n, f"expected an epoch with its flag and its count, not {line[:40]!r}")
        flag, count = int(rest[2].strip() or 0), int(rest[3:6].replace(" ", ""))
        if _POWER_FAILURE < flag < _CYCLE_SLIPS:
            return self._take_header([self._next("an event's records") for _ in range(count)])
        records = list(
            self._version_2_records(n, line, count) if self.version == 2 else self._later_records(count)
        )
        if flag == _CYCLE_SLIPS:  # These only report slips that were repaired.
            return None
        epoch = epoch_of(date.split(), self.system, n)
        for satellite, first, _ in records:  # First, so that an epoch is kept whole or not at all.
            if (satellite[0] if self.version > 2 else "") not in self.by_system:
                raise LineError(first, f"the header lists no types of observation for {satellite}")
        if flag == _POWER_FAILURE:
            self.power_failures.append(len(self.epochs))
        for satellite, first, fields in records:
            own = self.by_system[satellite[0] if self.version > 2 else ""]
            own.fields.append(fields)
            own.lines.append(first)
            own.epochs.append(len(self.epochs))
            own.satellites.append(satellite)
        return self.epochs.append(epoch)

    def _version_2_records(self, n: int, line: str, count: int) -> Iterator[tuple[str, int, str]]:
        lists = [(n, line), *(self._next("an epoch") for _ in range((count - 1) // _IDS_A_LINE))]
        slots = [(text[i : i + 3], n) for n, text in lists for i in range(32, 32 + 3 * _IDS_A_LINE, 3)]
        length, width = -(-len(self.types.get("", "x")) // _FIELDS_A_LINE), _FIELD * _FIELDS_A_LINE
        for index, slot in enumerate(slots[:count]):
            # An editor drops the blank lines that end the last record.
            is_last, lines = index == count - 1, [self._next("an epoch")]
            lines += (
                itertools.islice(self.lines, length - 1)
                if is_last
                else [self._next("an epoch") for _ in range(length - 1)]
            )
            self._check_ended(
                *lines[-1], min(width, _FIELD * len(self.types.get("", ())) - width * (len(lines) - 1))
            )
            yield satellite_id(*slot), lines[0][0], "".join(text.rstrip().ljust(width) for _, text in lines)

    def _later_records(self, count: int) -> Iterator[tuple[str, int, str]]:
        for _ in range(count):
            while not (record := self._next("an epoch"))[1].strip():
                pass
            if record[1].startswith(">"):
                raise LineError(
                    record[0], f"the epoch before has fewer records than the {count} that it announces"
                )
            satellite = satellite_id(record[1][:3], record[0])
            self._check_ended(*record, 3 + _FIELD * len(self.types.get(satellite[0], ())))
            yield satellite, record[0], record[1][3:]

    def _check_ended(self, n: int, line: str, width: int) -> None:
        """A last line with no line end is whole only if it has its last value."""
        if self.unended and n == self.last and len(line.rstrip()) < width - (_FIELD - _DIGITS):
            raise _CutError(n, "the file ends in the middle of a record")

    def _read_epochs(self) -> None:
        for n, line in self.lines:
            try:
                if line.strip():
                    self._read_epoch(n, line)
            except LineError as fault:
                is_cut = isinstance(fault, _CutError) or (self.unended and next(self.lines, None) is None)
                if not (is_cut and self.epochs):
                    raise
                warnings.warn(
                    f"A RINEX file is cut short in its epoch on line {n}, which is left out.", stacklevel=5
                )

    def _check_announced_end(self) -> None:
        try:
            is_short = epoch_of(self.announced_end, self.system, 1) - max(self.epochs) > 1
        except LineError:
            return warnings.warn("A RINEX file's TIME OF LAST OBS is no time, and is ignored.", stacklevel=5)
        if is_short:
            warnings.warn("A RINEX file ends before its TIME OF LAST OBS. It may be cut short.", stacklevel=5)

    def parts(self) -> list[GnssObservations]:
        self._read_epochs()
        if not any(records.lines for records in self.records.values()):
            raise LineError(self.last, "the file has no observations")
        if self.announced_end:
            self._check_announced_end()
        times = np.array([epoch - self.epochs[0] for epoch in self.epochs])
        return [self._part(layout, own, times) for layout, own in self.records.items() if own.lines]

    def _part(self, layout: _Layout, records: _Records, times: np.ndarray) -> GnssObservations:
        values, flags = self._numbers(records, len(layout))
        lost = (flags & _LOST_LOCK > 0) | np.isin(records.epochs, self.power_failures)[:, None]
        is_phase = np.array([kind.startswith("L") for kind, _ in layout])
        is_doubtful = (flags & _HALF_CYCLE > 0) & is_phase & np.isfinite(values)
        values[is_doubtful] = np.nan
        doubts = (
            [f"{is_doubtful.sum():,} phases may be half a cycle off, and are left out"]
            if is_doubtful.any()
            else []
        )
        return GnssObservations(
            self.epochs[0] + times[records.epochs].min(),
            times[records.epochs] - times[records.epochs].min(),
            np.array(records.satellites),
            {kind: values[:, i] / factor for i, (kind, factor) in enumerate(layout)},
            {kind: lost[:, i] for i, (kind, _) in enumerate(layout) if kind.startswith("L")},
            self.name,
            (*self.notes, *doubts),
        )

    def _numbers(self, records: _Records, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The `(R, count)` values, and their loss-of-lock indicators."""
        width = count * _FIELD

        def line_of(row: int, column: int) -> int:
            return records.lines[row] + (column // _FIELDS_A_LINE if self.version == 2 else 0)

        if (
            long := next((i for i, text in enumerate(records.fields) if text[width:].strip()), None)
        ) is not None:
            raise LineError(line_of(long, count - 1), f"this record has more than its {count} values")
        text = "".join(text[:width].ljust(width) for text in records.fields)
        cells = np.frombuffer(text.encode("ascii", "replace"), np.uint8).reshape(-1, count, _FIELD).copy()
        digits = cells[..., :_DIGITS]
        is_blank = np.all(digits == ord(" "), axis=2)
        digits[is_blank] = np.frombuffer(b"0.000".rjust(_DIGITS), np.uint8)
        strings = np.ascontiguousarray(digits).view(f"S{_DIGITS}")[..., 0]
        is_bad = (digits[..., -4] != ord(".")) | (digits[..., -1] == ord(" "))
        is_bad |= np.any(~np.isin(cells, np.frombuffer(b"0123456789.-+ ", np.uint8)), axis=2)
        for row, column in np.argwhere(is_bad)[:1].tolist():
            found = strings[row, column].decode()
            raise LineError(
                line_of(row, column), f"{found.strip()!r} is cut short, out of its columns, or no number"
            )
        try:
            values = strings.astype(float)
        except ValueError:
            for row, column in itertools.product(*map(range, strings.shape)):
                number(strings[row, column].decode(), "a value", line_of(row, column))
            raise
        flags = cells[..., _DIGITS]
        return np.where(values == 0, np.nan, values), np.maximum(flags, ord("0")) - ord("0")
