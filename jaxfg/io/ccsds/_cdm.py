"""CCSDS conjunction data messages."""

import dataclasses
import re
import warnings
from collections.abc import Sequence

import numpy as np

from jaxfg._interface import summaries
from jaxfg.conjunctions import Encounter, least_correlation
from jaxfg.frames import EQUATORIAL_RADIUS, Epoch, covariance_from_rtn, transform
from jaxfg.io.ccsds import _syntax
from jaxfg.io.ccsds._hard_body import hard_body_radius
from jaxfg.io.ccsds._syntax import Fields, Record
from jaxfg.io.records import check_kilometres, in_usual_frame
from jaxfg.io.text import Keywords, LineError, Path, check_last_number, number, reading

_AXES = "R", "T", "N", "RDOT", "TDOT", "NDOT"
_ENTRIES = [(row, column) for row in range(6) for column in range(row + 1)]
_OTHER_COVARIANCE = "ALT_COV_.*|CSIG3EIGVEC3|C[XYZ](DOT)?_[XYZ](DOT)?"
_KEYWORDS = Keywords(
    honoured="TCA OBJECT OBJECT_DESIGNATOR OBJECT_NAME ORBIT_CENTER REF_FRAME [XYZ](_DOT)? HBR "
    "C[RTN](DOT)?_[RTN](DOT)? COLLISION_PROBABILITY COV_REF_FRAME TIME_SYSTEM MISS_DISTANCE "
    "COVARIANCE_METHOD CSCALE_FACTOR C[DR]_AREA_OVER_MASS",
    harmless=f"{_syntax.HEADER} MESSAGE_FOR CONJUNCTION_ID RELATIVE_.* (START|STOP)_SCREEN_PERIOD "
    "SCREEN_.* COLLISION_.* CATALOG_NAME INTERNATIONAL_DESIGNATOR OBJECT_TYPE OPERATOR_.* EPHEMERIS_NAME "
    "COVARIANCE_SOURCE MANEUVERABLE GRAVITY_MODEL ATMOSPHERIC_MODEL N_BODY_PERTURBATIONS "
    "SOLAR_RAD_PRESSURE EARTH_TIDES INTRACK_THRUST TIME_LASTOB_(START|END) (RECOMMENDED|ACTUAL)_OD_SPAN "
    "(OBS|TRACKS)_(AVAILABLE|USED) RESIDUALS_ACCEPTED WEIGHTED_RMS AREA_.* MASS "
    "THRUST_ACCELERATION SEDR C(DRG|SRP|THR)_.* "
    # Version 2. Another form of the covariance only repeats the one in RTN axes.
    "MAHALANOBIS_DISTANCE APPROACH_ANGLE SEFI_.* (PREVIOUS|NEXT)_MESSAGE_.* [OA]DM_MSG_LINK OBS_BEFORE_NEXT_MESSAGE "
    "OD_EPOCH OEB_.* RCS(_M..)? VM_.* REFLECTANCE (APO|PERI)APSIS_ALTITUDE INCLINATION COV_CONFIDENCE(_METHOD)? "
    "DENSITY_FORECAST_UNCERTAINTY CSCALE_FACTOR_M.. SCREENING_DATA_SOURCE DCP_.* (MIN|MAX)_DV "
    f"LEAD_TIME_REQD_BEFORE_TCA {_OTHER_COVARIANCE}",
)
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
    _areas: dict[str, float] = dataclasses.field(default_factory=dict)  # Of the first object, as in `States`.
    _placeholders: tuple[bool, ...] = (False, False)  # Whether each object's COVARIANCE_METHOD is DEFAULT.

    def encounter(self, radius: float | None = None) -> Encounter:
        """What the functions of `jaxfg.conjunctions` take. A `radius` in km replaces the message's."""
        radius = self.radius if radius is None else radius
        if radius is None:
            raise ValueError("the message has no hard-body radius. Give one as `radius`")
        for which, covariance in enumerate(self.covariances, 1):
            if not np.isfinite(covariance).all():
                raise ValueError(f"object {which} has no covariance, so there is no probability")
            if self._placeholders[which - 1]:
                raise ValueError(
                    f"object {which} has COVARIANCE_METHOD = DEFAULT. Its covariance is a placeholder, and gives no "
                    "probability"
                )
            if np.sqrt(abs(np.trace(covariance[:3, :3]))) > EQUATORIAL_RADIUS:
                raise ValueError(
                    f"the covariance of object {which} is larger than the Earth. It is a placeholder, and gives no "
                    "probability"
                )
            if not covariance.any():
                warnings.warn(
                    f"The covariance of object {which} is zero, so it counts as exact.", stacklevel=2
                )
            elif least_correlation(covariance) < _ROUNDING:
                warnings.warn(
                    f"The covariance of object {which} is not positive definite. Negative variances of the "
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
        return summaries.summary("Cdm", lines)


def read_cdm(path: Path) -> Cdm:
    """A CCSDS conjunction data message, as KVN or XML.

    The hard-body radius is that of `COMMENT HBR = 10 [m]`, as NASA writes it, or the sum of the objects' own.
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
        _check_miss_distance(header, states)
        radius = hard_body_radius(text, header, objects)
        orbits = np.array(states), np.array(covariances)
        placeholders = tuple(fields.text("COVARIANCE_METHOD", "").upper() == "DEFAULT" for fields in objects)
        return Cdm(tca, ids, names, *orbits, radius, _probability(header), _areas(objects[0]), placeholders)


def _areas(fields: Fields) -> dict[str, float]:
    """Originators write zero for what they did not estimate, and a poor estimate may be negative."""
    keys = {"drag": "CD_AREA_OVER_MASS", "radiation": "CR_AREA_OVER_MASS"}
    stated = {name: fields.number(key) for name, key in keys.items() if fields.has_value(key)}
    return {name: area for name, area in stated.items() if area > 0}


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


def _probability(header: Fields) -> float | None:
    """The originator's. Version 2 may give several, one for each percentile, and then there is no single one."""
    if not header.has_value("COLLISION_PROBABILITY"):
        return None
    value, _, unit = header.text("COLLISION_PROBABILITY").partition("[")
    line, is_percent = (
        header.line_of("COLLISION_PROBABILITY"),
        "%" in value + unit or "PERCENT" in unit.upper(),
    )
    values = [number(word, "COLLISION_PROBABILITY", line) for word in value.replace("%", " ").split()]
    if len(values) != 1:
        warnings.warn("COLLISION_PROBABILITY has several values, and none is reported.", stacklevel=3)
        return None
    if not 0 <= (probability := values[0] / (100 if is_percent else 1)) <= 1:
        warnings.warn(f"COLLISION_PROBABILITY is {probability:g}, which is no probability.", stacklevel=3)
        return None
    return probability


def _check_miss_distance(header: Fields, states: Sequence[np.ndarray]) -> None:
    """Warn if the states contradict the message's own summary by more than a rounded TCA explains."""
    if not header.has_value("MISS_DISTANCE"):
        return
    value, _, unit = header.text("MISS_DISTANCE").partition("[")
    stated = number(value, "MISS_DISTANCE", header.line_of("MISS_DISTANCE")) / (
        1 if "km" in unit.lower() else 1000
    )
    distance, speed = np.linalg.norm((states[1] - states[0]).reshape(2, 3), axis=1)
    if abs(distance - stated) > 0.003 + 0.02 * stated + 1e-3 * speed:
        warnings.warn(
            f"The states are {1000 * distance:,.0f} m apart, and the miss distance (MISS_DISTANCE) is "
            f"{1000 * stated:,.0f} m. One of them is wrong, and the states are used.",
            stacklevel=3,
        )


def _orbit(fields: Fields, tca: Epoch) -> tuple[np.ndarray, np.ndarray]:
    """The state and its covariance in GCRF. The RTN axes are those of the inertial state."""
    fields.choice("ORBIT_CENTER", ["EARTH"], "EARTH")
    fields.choice("COV_REF_FRAME", ["RTN", "RSW"], "RTN")
    check_kilometres(fields.state(), fields.line_of("X"))
    states, frame = in_usual_frame(np.array([fields.state()]), fields.frame(), tca, np.zeros(1))
    state = np.asarray(transform(states[0], tca, 0.0, frame, "GCRF"))
    return state, np.asarray(covariance_from_rtn(_rtn_covariance(fields), state))


def _rtn_covariance(fields: Fields) -> np.ndarray:
    """In km and km/s. It is NaN if there is none, and its velocity terms are zero if all are left blank."""
    keys = [f"C{_AXES[row]}_{_AXES[column]}" for row, column in _ENTRIES]
    if not any(map(fields.has_value, keys)):
        for key in fields.records:
            if re.fullmatch(_OTHER_COVARIANCE, key):
                raise LineError(
                    fields.line_of(key), f"{key} is not supported without a covariance in RTN axes"
                )
        return np.full((6, 6), np.nan)
    if all(key in fields.records and not fields.has_value(key) for key in keys[6:]):
        keys = keys[:6]
    covariance, name = np.zeros((6, 6)), fields.text("OBJECT")
    for (row, column), key in zip(_ENTRIES, keys, strict=False):
        unit = "m**2" + ["", "/s", "/s**2"][(row > 2) + (column > 2)]
        covariance[row, column] = covariance[column, row] = 1e-6 * fields.number(key, unit)
    if fields.has_value("CSCALE_FACTOR") and fields.number("CSCALE_FACTOR") != 1:
        warnings.warn(
            f"{name} suggests a CSCALE_FACTOR, and its covariance is used as it stands.", stacklevel=3
        )
    return covariance
