"""CCSDS orbit parameter messages."""

import numpy as np

from jaxfg.frames import BIAS, Epoch
from jaxfg.io.ccsds import _covariances, _syntax
from jaxfg.io.ccsds._syntax import Fields, Record
from jaxfg.io.records import LOCAL_AXES, Manoeuvre, States, check_kilometres, check_shared, from_gcrf
from jaxfg.io.text import Keywords, LineError

_KEYWORDS = Keywords(
    honoured=f"{_syntax.METADATA} {_syntax.SPACECRAFT} {_syntax.COVARIANCE} EPOCH [XYZ](_DOT)? "
    "MAN_(EPOCH_IGNITION|DURATION|DELTA_MASS|REF_FRAME|DV_[123])",
    harmless=f"{_syntax.HEADER} SEMI_MAJOR_AXIS ECCENTRICITY "
    "INCLINATION RA_OF_ASC_NODE ARG_OF_PERICENTER (TRUE|MEAN)_ANOMALY GM",
    refused={"MAN_.*": "it is no keyword of an OPM's manoeuvre"},
)
_COEFFICIENTS = {"drag": ("DRAG", 2.2), "radiation": ("SOLAR_RAD", 1.3)}  # The keywords, and a usual value.
_LONGEST_BURN = 1e8  # s


def read(text: str) -> States:
    messages = _syntax.messages(text, "OPM")
    _KEYWORDS.check(_syntax.keywords_of(messages))
    objects = [
        Fields((r for r in records if not r.key.startswith("MAN_")), records[-1].line) for records in messages
    ]
    epochs, states, frames = [], [], []
    for fields in objects:
        fields.choice("CENTER_NAME", _syntax.CENTRE_NAMES)
        check_kilometres(fields.state(), fields.line_of("X"))
        epochs.append(fields.epoch("EPOCH", fields.scale()))
        state, frame = fields.converted(np.array([fields.state()]), epochs[-1], np.zeros(1))
        states.append(state[0])
        frames.append(frame)
    check_shared(
        list(zip(epochs, frames, strict=True)), [f.line_of("EPOCH") for f in objects], "epoch or frame"
    )
    burns = [_manoeuvres(records, f, epochs[0]) for records, f in zip(messages, objects, strict=True)]
    return States(
        [fields.text("OBJECT_ID", "") or fields.text("OBJECT_NAME") for fields in objects],
        [fields.text("OBJECT_NAME", "") for fields in objects],
        np.array(states),
        epochs[0],
        frames[0],
        manoeuvres={i: some for i, some in enumerate(burns) if some},
        areas={i: own for i, fields in enumerate(objects) if (own := _areas(fields))},
        covariances=np.array(
            [_covariance(one, epochs[0], y, frames[0]) for one, y in zip(objects, states, strict=True)]
        ),
    )


def _covariance(fields: Fields, epoch: Epoch, state: np.ndarray, frame: str) -> np.ndarray:
    if not any(map(fields.has_value, _covariances.KEYS)):
        return np.full((6, 6), np.nan)
    return _covariances.in_frame_of_state(_covariances.matrix_of(fields), fields, fields, epoch, state, frame)


def _areas(fields: Fields) -> dict[str, float]:
    """Cd A / m and Cr A / m, as far as the message gives them. A zero turns its force off."""
    areas = {}
    for name, (prefix, usual) in _COEFFICIENTS.items():
        given = {
            key: fields.number(key, unit)
            for key, unit in (("MASS", "kg"), (f"{prefix}_AREA", "m**2"), (f"{prefix}_COEFF", None))
            if fields.has_value(key)
        }
        for key in (key for key, value in given.items() if value < 0):
            raise LineError(fields.line_of(key), f"{key} must not be negative")
        mass, area, coefficient = (
            given.get("MASS"),
            given.get(f"{prefix}_AREA"),
            given.get(f"{prefix}_COEFF", usual),
        )
        if area == 0 or coefficient == 0:
            areas[name] = 0.0
        elif area and mass:
            areas[name] = coefficient * area / mass
        elif area:
            raise LineError(
                fields.line_of(f"{prefix}_AREA"),
                f"{prefix}_AREA needs a MASS above zero. Add it, or remove the area",
            )
    return areas


def _manoeuvres(records: list[Record], of_object: Fields, epoch: Epoch) -> list[Manoeuvre]:
    blocks: list[dict[str, Record]] = []
    for record in records:
        if record.key.startswith("MAN_"):
            if not blocks or record.key in blocks[-1]:
                blocks.append({})
            blocks[-1][record.key] = record
    each = [Fields(block.values(), max(r.line for r in block.values())) for block in blocks]
    burns = [_manoeuvre(fields, of_object.scale(), epoch) for fields in each]
    return _with_masses(burns, each, of_object)


def _with_masses(burns: list[Manoeuvre], each: list[Fields], of_object: Fields) -> list[Manoeuvre]:
    # The standard has MAN_DELTA_MASS negative, and a positive one can only mean the same.
    losses = np.array(
        [abs(f.number("MAN_DELTA_MASS", "kg")) if f.has_value("MAN_DELTA_MASS") else 0 for f in each]
    )
    starts, durations = (np.array([burn[i] for burn in burns]) for i in (0, 1))
    mass = of_object.number("MASS", "kg") if of_object.has_value("MASS") else 0.0
    if not losses.any() or (
        not mass and not (losses * durations).any()
    ):  # An impulse is the same for any mass.
        return burns

    def spent(t: float, is_after: bool) -> float:
        shares = np.clip((t - starts) / np.where(durations > 0, durations, 1), 0, 1)
        return losses @ np.where(durations > 0, shares, t >= starts if is_after else t > starts)

    weighed = []
    for burn, fields in zip(burns, each, strict=True):
        before, after = (
            mass + spent(0.0, False) - spent(*when)
            for when in ((burn.start, False), (burn.start + burn.duration, True))
        )
        if min(mass, after) <= 0:
            raise LineError(
                fields.line, "MAN_DELTA_MASS needs a MASS that is more than the manoeuvres use up"
            )
        weighed.append(burn._replace(masses=(float(before / mass), float(after / mass))))
    return weighed


def _manoeuvre(fields: Fields, scale: str, epoch: Epoch) -> Manoeuvre:
    start, duration = fields.epoch("MAN_EPOCH_IGNITION", scale) - epoch, fields.number("MAN_DURATION", "s")
    delta_v = np.array([fields.number(f"MAN_DV_{axis}", "km/s") for axis in "123"])
    if not 0 <= duration <= _LONGEST_BURN or np.linalg.norm(delta_v) > 20:
        raise LineError(
            fields.line,
            "a manoeuvre's duration must be from 0 to three years, and its MAN_DV must be in km/s",
        )
    name = fields.text("MAN_REF_FRAME").upper().removesuffix("_ROTATING")
    name = name if duration else name.removesuffix("_INERTIAL")
    if name in LOCAL_AXES:
        return Manoeuvre(start, duration, delta_v, LOCAL_AXES[name])
    frame = fields.frame("MAN_REF_FRAME")
    if frame in ("ITRF", "MOON_PA", "MOON_ME") and duration:
        raise LineError(
            fields.line_of("MAN_REF_FRAME"), f"MAN_REF_FRAME = {frame} is supported only for an impulse"
        )
    if frame != "GCRF":
        delta_v = delta_v @ (BIAS if frame == "EME2000" else from_gcrf(frame, epoch, np.array([start]))[0])
    return Manoeuvre(start, duration, delta_v, "GCRF")
