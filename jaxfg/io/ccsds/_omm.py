"""CCSDS orbit mean-elements messages: KVN and XML, and the catalogues' CSV and JSON."""

import json
import math
import re

from jaxfg.io.ccsds import _syntax
from jaxfg.io.ccsds._syntax import Fields, Record
from jaxfg.io.records import ElementSet, check_ephemeris_type, satellite_of
from jaxfg.io.text import Keywords, LineError, Table, at_line, key

_KEYWORDS = Keywords(
    honoured=f"{_syntax.METADATA} MEAN_ELEMENT_THEORY EPOCH MEAN_MOTION ECCENTRICITY INCLINATION RA_OF_ASC_NODE "
    "ARG_OF_PERICENTER MEAN_ANOMALY EPHEMERIS_TYPE NORAD_CAT_ID BSTAR BTERM AGOM",
    harmless=f"{_syntax.HEADER} {_syntax.COVARIANCE} {_syntax.SPACECRAFT} SEMI_MAJOR_AXIS GM CLASSIFICATION_TYPE "
    "ELEMENT_SET_NO REV_AT_EPOCH MEAN_MOTION_DD?OT",
)
_COMMENT_LINE = re.compile(r"^[ \t]*(//|#|```).*", re.MULTILINE)


def is_table(text: str) -> bool:
    return "mean_motion" in key(text[:5000])


def is_json(text: str) -> bool:
    return _COMMENT_LINE.sub("", text[:20000]).lstrip()[:1] in ("[", "{")


def read(text: str) -> list[ElementSet]:
    messages = _syntax.messages(text, "OMM")
    _KEYWORDS.check(_syntax.keywords_of(messages))
    sets = [_element_set(records, records[-1].line) for records in messages]
    if (fault := sets[-1].fault) and "is missing" in str(fault) and not _syntax.is_xml(text):
        raise fault  # The file is cut short.
    return sets


def read_table(text: str) -> list[ElementSet]:
    wanted = "the columns of an OMM"
    table = Table(text, lambda keys: "mean_motion" in keys and len(keys) > 6, wanted, keeps_bad_rows=True)
    keys, sets = [name.upper() for name in table.keys], []
    for line, cells in table.rows:
        one = _element_set([Record(k, cell, line) for k, cell in zip(keys, cells, strict=False) if k], line)
        sets.append(ElementSet(one.id, one.name, fault=table.faults[line]) if line in table.faults else one)
    return sets


def read_json(text: str) -> list[ElementSet]:
    text = _COMMENT_LINE.sub("", text)
    try:
        content = json.loads(text, object_pairs_hook=tuple, parse_float=str, parse_int=str)
    except json.JSONDecodeError as error:
        raise LineError(error.lineno, f"the JSON is cut short or corrupt: {error.msg}") from None
    except RecursionError:
        raise LineError(1, "the JSON is nested too deeply") from None
    objects, sets, line, offset = content if isinstance(content, list) else [content], [], 1, 0
    if not objects or not all(isinstance(pairs, tuple) for pairs in objects):
        raise LineError(1, "expected a list of OMM objects")
    for pairs in objects:
        start = max(text.find("{", offset), offset)
        line, offset = line + text.count("\n", offset, start), start + 1
        records = [Record(key(k).upper(), str(v).strip(), line) for k, v in pairs if v is not None and key(k)]
        sets.append(_element_set(records, line))
    return sets


def _element_set(records: list[Record], line: int) -> ElementSet:
    given = {record.key: record.value for record in records}
    name = given.get("OBJECT_NAME", "")
    number = re.sub(r"^0*(\d+)([.,]0+)?$", r"\1", given.get("NORAD_CAT_ID") or given.get("OBJECT_ID") or name)
    try:
        if not number:
            raise LineError(line, "NORAD_CAT_ID is missing")
        with at_line(line):
            return ElementSet(
                number, name, *_for_sgp4(Fields(records, line)), designator=given.get("OBJECT_ID", "")
            )  # type: ignore[misc]
    except LineError as fault:
        return ElementSet(number, name, fault=fault)


def _check_theory(fields: Fields) -> None:
    fields.choice("MEAN_ELEMENT_THEORY", ["SGP4", "SGP/SGP4"], "SGP4")
    kind = re.sub(r"[.,]0+$", "", fields.text("EPHEMERIS_TYPE", "0").upper())
    with at_line(fields.line_of("EPHEMERIS_TYPE")):
        if kind == "3" and fields.text("CCSDS_OMM_VERS", "")[:1] >= "3":
            raise ValueError(
                "in an OMM of version 3, EPHEMERIS_TYPE = 3 means PPT3, which SGP4 cannot follow"
            )
        check_ephemeris_type(kind, "EPHEMERIS_TYPE =")
    if kind not in ("0", "1", "2", "3"):
        fields.choice("EPHEMERIS_TYPE", ["0", "2", "SGP4"])
    for name in "BTERM", "AGOM":
        if fields.number(name, default=0.0):
            raise LineError(fields.line_of(name), f"{name} belongs to SGP4-XP, which SGP4 cannot follow")


def _for_sgp4(fields: Fields) -> tuple:
    _check_theory(fields)
    fields.choice("CENTER_NAME", ["EARTH"], "EARTH")
    fields.choice("REF_FRAME", ["TEME"], "TEME")
    epoch = fields.epoch("EPOCH", fields.scale("UTC"))
    if "REF_FRAME_EPOCH" in fields and abs(fields.epoch("REF_FRAME_EPOCH", fields.scale("UTC")) - epoch) > 60:
        raise LineError(
            fields.line_of("REF_FRAME_EPOCH"), "a REF_FRAME_EPOCH other than EPOCH is not supported"
        )
    angles = ("ARG_OF_PERICENTER", "INCLINATION", "MEAN_ANOMALY", "RA_OF_ASC_NODE")
    argp, i, anomaly, raan = (math.radians(fields.number(name, "deg")) for name in angles)
    motion, e = fields.number("MEAN_MOTION", "rev/day"), fields.number("ECCENTRICITY")
    if not (0 < motion < 20 and 0 <= e < 1 and 0 <= i <= math.pi):
        raise LineError(
            fields.line_of("MEAN_MOTION"), "MEAN_MOTION, ECCENTRICITY or INCLINATION is out of range"
        )
    elements = motion * math.tau / 1440, e, i, raan, argp, anomaly
    return epoch, satellite_of(epoch, elements, fields.number("BSTAR"))
