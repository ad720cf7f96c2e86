"""CCSDS conjunction data messages."""

import dataclasses
import re
import warnings

import numpy as np

from jaxfg import _tables
from jaxfg.conjunctions import Encounter, least_correlation
from jaxfg.frames import Epoch, covariance_from_rtn, transform
from jaxfg.io.ccsds import _syntax
from jaxfg.io.ccsds._syntax import Fields, Record
from jaxfg.io.records import check_kilometres, in_usual_frame
from jaxfg.io.text import Keywords, LineError, Path, check_last_number, is_blank, number, reading

_AXES = "R", "T", "N", "RDOT", "TDOT", "NDOT"
_ENTRIES = [(row, column) for row in range(6) for column in range(row + 1)]
_KEYWORDS = Keywords(
    honoured="TCA OBJECT OBJECT_DESIGNATOR OBJECT_NAME ORBIT_CENTER REF_FRAME [XYZ](_DOT)? HBR "
    "C[RTN](DOT)?_[RTN](DOT)? COLLISION_PROBABILITY COV_REF_FRAME TIME_SYSTEM",
    harmless=f"{_syntax.HEADER} MESSAGE_FOR CONJUNCTION_ID MISS_DISTANCE RELATIVE_.* (START|STOP)_SCREEN_PERIOD "
    "SCREEN_.* COLLISION_.* CATALOG_NAME INTERNATIONAL_DESIGNATOR OBJECT_TYPE OPERATOR_.* EPHEMERIS_NAME "
    "COVARIANCE_(METHOD|SOURCE) MANEUVERABLE GRAVITY_MODEL ATMOSPHERIC_MODEL N_BODY_PERTURBATIONS "
    "SOLAR_RAD_PRESSURE EARTH_TIDES INTRACK_THRUST TIME_LASTOB_(START|END) (RECOMMENDED|ACTUAL)_OD_SPAN "
    "(OBS|TRACKS)_(AVAILABLE|USED) RESIDUALS_ACCEPTED WEIGHTED_RMS AREA_.* MASS C[DR]_AREA_OVER_MASS "
    "THRUST_ACCELERATION SEDR C(DRG|SRP|THR)_.*",
    refused={"ALT_COV_.*|CSIG3EIGVEC3|C[XYZ](DOT)?_[XYZ](DOT)?": "only a covariance in RTN axes is read"},
)
_RADIUS = re.compile(r"COMMENT>?\s*HBR\s*[=:]\s*([^\s\[(<a-df-zA-DF-Z]*|nan)[ \t\[(]*([a-z]*)", re.IGNORECASE)
_TO_KM = {"": 1e-3, "m": 1e-3, "km": 1.0}
_ROUNDING = -1e-13  # A correlation matrix's least eigenvalue, down to which nothing is said.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cdm:
    """A conjunction data message.

    Attributes:
        tca: The time of closest approach.
        ids: The designators of the two objects; `names` are their names.
        states: `(2, 6)` km and km/s, in GCRF.
        covariances: `(2, 6, 6)` in GCRF, and NaN for an object that has none.
        radius: The combined hard-body radius in km, if the message has one.
        probability: The originator's own probability of collision, if it has one.
    """

    tca: Epoch
    ids: tuple[str, str]
    names: tuple[str, str]
    states: np.ndarray
    covariances: np.ndarray
    radius: float | None = None
    probability: float | None = None

    def encounter(self, radius: float | None = None) -> Encounter:
        """What the functions of `jaxfg.conjunctions` take. A `radius` in km replaces the message's."""
        radius = self.radius if radius is None else radius
        if radius is None:
            raise ValueError("the message has no hard-body radius. Give one, as with --radius METRES")
        for place, covariance in enumerate(self.covariances, 1):
            if not np.isfinite(covariance).all():
                raise ValueError(f"object {place} has no covariance, so there is no probability")
            if not covariance.any():
                warnings.warn(
                    f"The covariance of object {place} is zero, so it counts as exact.", stacklevel=2
                )
            elif least_correlation(covariance) < _ROUNDING:
                warnings.warn(
                    f"The covariance of object {place} is not positive definite. Negative variances of the "
                    "relative position are raised to nearly zero, so the probability is doubtful.",
                    stacklevel=2,
                )
        if not self.covariances.any():
            raise ValueError("both covariances are zero, so there is no probability")
        return Encounter(self.states, self.covariances, radius)

    def __repr__(self) -> str:
        distance, speed = np.linalg.norm((self.states[1] - self.states[0]).reshape(2, 3), axis=1)
        lines = {
            "objects": " and ".join(
                f"{id_} {name}".strip() for id_, name in zip(self.ids, self.names, strict=True)
            ),
            "tca": repr(self.tca),
            "miss": f"{distance:.3f} km at {speed:.4g} km/s",
            "radius": "none" if self.radius is None else f"{self.radius:g} km",
        }
        return _tables.summary("Cdm", lines)


def read_cdm(path: Path) -> Cdm:
    """A CCSDS conjunction data message, as KVN or XML.

    The hard-body radius is that of `COMMENT HBR = 10 [m]`, as NASA writes it, or the sum of the objects' `HBR`.
    """
    with reading(path) as text:
        if "CDM" not in _syntax.kinds_of(text):
            raise LineError(1, "expected a conjunction data message, which starts with CCSDS_CDM_VERS")
        records, *others = _syntax.messages(text, "CDM")
        if others:
            raise LineError(others[0][0].line, "a second message starts here. Give each its own file")
        _KEYWORDS.check(_syntax.keywords_of([records]))
        header, *objects = _parts(records)
        if not _syntax.is_xml(text):
            last = [[r.value.partition("[")[0].strip()] for r in records if re.fullmatch(r"CNDOT_\w+", r.key)]
            check_last_number(text, records[-1].line, last[-6:])
        tca = header.epoch("TCA", header.scale("UTC"))
        states, covariances = zip(*(_orbit(fields, tca) for fields in objects), strict=True)
        ids, names = (
            (objects[0].text(key, ""), objects[1].text(key, ""))
            for key in ("OBJECT_DESIGNATOR", "OBJECT_NAME")
        )
        own = header.number("COLLISION_PROBABILITY") if _has(header, "COLLISION_PROBABILITY") else None
        return Cdm(
            tca, ids, names, np.array(states), np.array(covariances), _radius(text, header, objects), own
        )


def _parts(records: list[Record]) -> list[Fields]:
    """The header, and the two objects in their own order."""
    starts = [i for i, record in enumerate(records) if record.key == "OBJECT"]
    blocks = [records[start:end] for start, end in zip([0, *starts], [*starts, len(records)], strict=True)]
    labels = [re.sub(r"\W", "", block[0].value.upper()) for block in blocks[1:]]
    if sorted(labels) != ["OBJECT1", "OBJECT2"]:
        raise LineError(
            records[-1].line, "a message needs OBJECT1 and OBJECT2, once each. It may be cut short"
        )
    ordered = [blocks[0], *(blocks[1 + labels.index(label)] for label in sorted(labels))]
    return [Fields(block, block[-1].line) for block in ordered]


def _has(fields: Fields, key: str) -> bool:
    return not is_blank(fields.text(key, "").partition("[")[0])


def _orbit(fields: Fields, tca: Epoch) -> tuple[np.ndarray, np.ndarray]:
    """The state and its covariance in GCRF. The RTN axes are those of the inertial state."""
    fields.choice("ORBIT_CENTER", ["EARTH"], "EARTH")
    fields.choice("COV_REF_FRAME", ["RTN", "RSW"], "RTN")
    check_kilometres(fields.state(), fields.line_of("X"))
    states, frame = in_usual_frame(np.array([fields.state()]), fields.frame(), tca, np.zeros(1))
    state, local = np.asarray(transform(states[0], tca, 0.0, frame, "GCRF")), np.full((6, 6), np.nan)
    keys = [f"C{_AXES[row]}_{_AXES[column]}" for row, column in _ENTRIES]
    if any(_has(fields, key) for key in keys):
        for (row, column), key in zip(_ENTRIES, keys, strict=True):
            unit = "m**2" + ["", "/s", "/s**2"][(row > 2) + (column > 2)]
            local[row, column] = local[column, row] = 1e-6 * fields.number(key, unit)
    return state, np.asarray(covariance_from_rtn(local, state))


def _radius(text: str, header: Fields, objects: list[Fields]) -> float | None:
    if _has(header, "HBR"):
        return header.number("HBR", "m") / 1000 or None
    if all(_has(fields, "HBR") for fields in objects):
        return sum(fields.number("HBR", "m") for fields in objects) / 1000 or None
    radii = set()
    for match in _RADIUS.finditer(text):
        line, unit = text.count("\n", 0, match.start()) + 1, re.sub(r"et(re|er)s?$", "", match[2].lower())
        if is_blank(match[1]):
            continue
        if unit not in _TO_KM or (radius := number(match[1], "HBR", line) * _TO_KM[unit]) < 0:
            raise LineError(line, "HBR must be a positive length, in m or km")
        radii.add(radius)
        if len(radii) > 1:
            raise LineError(line, "two comments give different values of HBR")
    return max(radii, default=0) or None
