"""Writing an element set as a TLE or an OMM."""

import dataclasses
import datetime
import math
from collections.abc import Sequence
from typing import ClassVar, Self

from sgp4.alpha5 import to_alpha5
from sgp4.io import fix_checksum

from jaxfg.frames import DAY, MJD_ZERO, Epoch
from jaxfg.io.records import international_designator
from jaxfg.io.text import in_ascii, one_line

_TICKS = 10**8  # Of a day, in a TLE's epoch.
_YEARS = range(1957, 2057)  # Those that two digits can mean.


def _date_and_ticks(epoch: Epoch) -> tuple[datetime.date, int]:
    day, seconds = epoch._calendar("UTC")
    days, ticks = divmod(round(seconds / DAY * _TICKS), _TICKS)
    return datetime.date.fromordinal(MJD_ZERO + day + days), ticks


def _exponential(value: float) -> str:
    """Five digits after an implied point, and a power of ten."""
    digits, power = f"{abs(value):.4e}".split("e")
    if not value or int(power) < -10:
        return " 00000+0"
    return f"{'-' if value < 0 else ' '}{digits.replace('.', '')}{int(power) + 1:+d}"


@dataclasses.dataclass(frozen=True)
class MeanElements:
    """An SGP4 element set in the units of a TLE. These are not the mean elements of `to_mean_elements`.

    Attributes:
        name: The object's; `number` is its catalogue number.
        mean_motion: Revolutions a day, by Kozai's definition.
        inclination: Degrees; so are `raan`, `argp` and `mean_anomaly`.
        bstar: The drag term, in inverse Earth radii.
        designator: The international designator, such as 1998-067A, or nothing.
    """

    LARGEST_NUMBER: ClassVar[int] = 339_999

    name: str
    number: int
    epoch: Epoch
    mean_motion: float
    eccentricity: float
    inclination: float
    raan: float
    argp: float
    mean_anomaly: float
    bstar: float
    designator: str = ""

    @staticmethod
    def _rounded_epoch(epoch: Epoch) -> Epoch:
        """The nearest instant that a TLE can hold."""
        date, ticks = _date_and_ticks(epoch)
        if date.year not in _YEARS:
            raise ValueError(f"a TLE's epoch must be from {_YEARS[0]} to {_YEARS[-1]}, not in {date.year}")
        return Epoch._from_calendar(date, ticks * DAY / _TICKS, "UTC")

    @classmethod
    def _rounded(cls, name: str, number: int, epoch: Epoch, elements: Sequence[float], bstar: float) -> Self:
        """From what `_for_sgp4` gives. The mean anomaly makes up for the rounding of the other angles."""
        motion, e, *radians = map(float, elements)
        i, raan, argp, anomaly = map(math.degrees, radians)
        anomaly += argp - round(argp, 4) + math.cos(radians[0]) * (raan - round(raan, 4))
        raan, argp, anomaly = (round(round(angle, 4) % 360, 4) for angle in (raan, argp, anomaly))
        revolutions = round(motion * 1440 / math.tau, 8)
        drag = float(f"{bstar:.4e}") if abs(bstar) >= 1e-10 else 0.0
        return cls(
            one_line(name), number, epoch, revolutions, round(e, 7), round(i, 4), raan, argp, anomaly, drag
        )

    def _for_sgp4(self) -> list[float]:
        """The mean motion in radians a minute, the eccentricity, and the four angles in radians."""
        angles = map(math.radians, (self.inclination, self.raan, self.argp, self.mean_anomaly))
        return [self.mean_motion * math.tau / 1440, self.eccentricity, *angles]

    @classmethod
    def _check_for_tle(cls, number: int) -> None:
        if number > cls.LARGEST_NUMBER:
            raise ValueError(
                f"a TLE cannot hold the number {number}, only those up to {cls.LARGEST_NUMBER}. Write an OMM with `omm`"
            )

    def tle(self) -> str:
        """The two lines, after one with the name if there is a name. The derivatives of the mean motion are zero."""
        self._check_for_tle(self.number)
        date, ticks = _date_and_ticks(self.epoch)
        number, designator = to_alpha5(self.number), international_designator(self.designator)
        first = (
            f"1 {number}U {designator[2:].replace('-', ''):8} {date:%y%j}.{ticks:08}  .00000000  00000+0 "
            f"{_exponential(self.bstar)} 0  999"
        )
        second = (
            f"2 {number} {self.inclination:8.4f} {self.raan:8.4f} {round(self.eccentricity * 1e7):07} "
            f"{self.argp:8.4f} {self.mean_anomaly:8.4f} {self.mean_motion:11.8f}    0"
        )
        # A title that could be taken for a line of elements, a comment or another format gets the number 0.
        is_mistakable = self.name.upper().startswith(
            ("0 ", "1 ", "2 ", "#", "<", "[", "{", "CCSDS_", "CREATED:")
        )
        title = f"0 {self.name}" if is_mistakable else self.name
        return "".join(f"{line}\n" for line in (title, fix_checksum(first), fix_checksum(second)) if line)

    def omm(self) -> str:
        """The same set as a CCSDS orbit mean-elements message, in KVN."""
        fields = {
            "CCSDS_OMM_VERS": "2.0",
            "CREATION_DATE": f"{datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%S}",
            "ORIGINATOR": "jaxfg",
            "OBJECT_NAME": in_ascii(self.name) or "UNKNOWN",
            "OBJECT_ID": in_ascii(self.designator) or "UNKNOWN",
            "CENTER_NAME": "EARTH",
            "REF_FRAME": "TEME",
            "TIME_SYSTEM": "UTC",
            "MEAN_ELEMENT_THEORY": "SGP4",
            "EPOCH": self.epoch.isoformat(),
            "MEAN_MOTION": f"{self.mean_motion:.8f}",
            "ECCENTRICITY": f"{self.eccentricity:.7f}",
            "INCLINATION": f"{self.inclination:.4f}",
            "RA_OF_ASC_NODE": f"{self.raan:.4f}",
            "ARG_OF_PERICENTER": f"{self.argp:.4f}",
            "MEAN_ANOMALY": f"{self.mean_anomaly:.4f}",
            "EPHEMERIS_TYPE": 0,
            "CLASSIFICATION_TYPE": "U",
            "NORAD_CAT_ID": self.number,
            "ELEMENT_SET_NO": 999,
            "REV_AT_EPOCH": 0,
            "BSTAR": f"{self.bstar:.4e}",
            "MEAN_MOTION_DOT": 0.0,
            "MEAN_MOTION_DDOT": 0.0,
        }
        return "".join(f"{key} = {value}\n" for key, value in fields.items())
