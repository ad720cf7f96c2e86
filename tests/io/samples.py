"""Small files written for these tests. The orbits are made up."""

import json

import numpy as np

import jaxfg

START = jaxfg.Epoch.parse("2024-03-20T06:00:00")
RATE = (398600.4415 / 7000**3) ** 0.5


def circle(t):
    c, s = np.cos(RATE * t), np.sin(RATE * t)
    return 7000 * np.array([c, 0.6 * s, 0.8 * s, -RATE * s, 0.6 * RATE * c, 0.8 * RATE * c])


def summed(line):
    return line + str(sum(int(c) if c.isdigit() else c == "-" for c in line) % 10)


def tle(number="70001", name="ALPHA"):
    first = summed(f"1 {number}U 24001A   24080.25000000  .00001000  00000+0  10000-3 0  999")
    second = summed(f"2 {number}  51.6000 120.0000 0010000  30.0000 330.0000 15.20000000  100")
    return f"{name}\n{first}\n{second}\n"


OMM = {
    "OBJECT_NAME": "ALPHA", "EPOCH": "2024-03-20T06:00:00.000000", "MEAN_MOTION": 15.2, "ECCENTRICITY": 0.001,
    "INCLINATION": 51.6, "RA_OF_ASC_NODE": 120.0, "ARG_OF_PERICENTER": 30.0, "MEAN_ANOMALY": 330.0,
    "NORAD_CAT_ID": 70001, "BSTAR": 0.0001, "MEAN_MOTION_DOT": 0.00001,
}  # fmt: skip
META = {
    "OBJECT_NAME": "ALPHA",
    "OBJECT_ID": "2024-001A",
    "CENTER_NAME": "EARTH",
    "REF_FRAME": "GCRF",
    "TIME_SYSTEM": "UTC",
}
KEYS = ["X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"]
MINUTES = [f"2024-03-20T06:0{i}:00.000" for i in range(4)]
SPAN = {"START_TIME": MINUTES[0], "STOP_TIME": MINUTES[-1]}
TRACKING = {
    "TIME_SYSTEM": "UTC", "PARTICIPANT_1": "NORTH", "PARTICIPANT_2": "ALPHA", "PATH": "1,2,1", "ANGLE_TYPE": "AZEL",
    "CORRECTION_RANGE": 0.5, "CORRECTION_ANGLE_2": -0.25, "CORRECTIONS_APPLIED": "NO",
}  # fmt: skip
READINGS = [
    (key, when, value + i)
    for i, when in enumerate(MINUTES)
    for key, value in (("RANGE", 1200.0), ("ANGLE_1", 80.5), ("ANGLE_2", 20.5))
]


def kvn(fields):
    return "".join(f"{key} = {value}\n" for key, value in fields.items())


def xml(fields):
    return "".join(f"<{key}>{value}</{key}>\n" for key, value in fields.items())


def message(kind, meta, data):
    body = f"<body><segment><metadata>\n{xml(meta)}</metadata><data>\n{data}</data></segment></body>"
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<{kind} version="2.0">{body}</{kind}>\n'


def state(i):
    return {"EPOCH": MINUTES[i]} | {key: f"{x:.6f}" for key, x in zip(KEYS, circle(60 * i), strict=True)}


def sp3(names=("G01", "G02"), velocity_unit=1e-4):
    slots = [*names, *["  0"] * (-len(names) % 17)]
    lines = [
        "#dV2024  3 20  6  0  0.00000000       4 ORBIT IGS20 FIT TEST",
        "## 2306 280800.00000000    60.00000000 60389 0.25",
    ]
    lines += [
        f"+  {len(names) if i == 0 else '':>3}   " + "".join(slots[i : i + 17])
        for i in range(0, len(slots), 17)
    ]
    lines.append("%c M  cc UTC ccc cccc")
    for i in range(4):
        lines.append(f"*  2024  3 20  6 {i:2}  0.00000000")
        for k, name in sorted(enumerate(names), reverse=bool(i % 2)):  # The order changes between epochs.
            y = circle(60 * i + 100 * k)
            for kind, values in ("P", y[:3]), ("V", y[3:] / velocity_unit):
                lines.append(kind + name + "".join(f"{x:14.6f}" for x in values) + " 999999.999999")
    return "\n".join([*lines, "EOF", ""])


STATES = {
    "elements.tle": tle() + tle("A0002", "0 BÊTA"),
    "omm.csv": ",".join(OMM) + "\n" + ",".join(map(str, OMM.values())) + "\n",
    "omm.json": json.dumps([OMM], indent=1) + "\n",
    "omm.kvn": "CCSDS_OMM_VERS = 2.0\n" + kvn(OMM),
    "omm.xml": message("omm", {"REF_FRAME": "TEME"}, xml(OMM)),
    "states.csv": "id,x,y,z,vx,vy,vz,epoch,frame\n"
    + "".join(
        f"Señal {i}," + ",".join(f"{x:.6f}" for x in circle(60 * i)) + f",{MINUTES[0]},GCRF\n"
        for i in (1, 2, 3)
    ),
    "state.opm": "CCSDS_OPM_VERS = 2.0\n" + kvn(META | state(1) | {"MASS": 100}),
    "opm.xml": message("opm", META, f"<stateVector>{xml(state(1))}</stateVector>"),
}
EPHEMERIDES = {
    "orbit.sp3": sp3(),
    "orbit.oem": f"CCSDS_OEM_VERS = 2.0\nMETA_START\n{kvn(META | SPAN)}META_STOP\n"
    + "".join(" ".join(state(i).values()) + "\n" for i in range(4)),
    "oem.xml": message(
        "oem", META | SPAN, "".join(f"<stateVector>{xml(state(i))}</stateVector>" for i in range(4))
    ),
}
TRACKS = {
    "pass.tdm": f"CCSDS_TDM_VERS = 2.0\nMETA_START\n{kvn(TRACKING)}META_STOP\nDATA_START\n"
    + "".join(f"{key} = {when} {value}\n" for key, when, value in READINGS)
    + "DATA_STOP\n",
    "tdm.xml": message(
        "tdm",
        TRACKING,
        "".join(f"<observation>{xml({'EPOCH': w, k: v})}</observation>" for k, w, v in READINGS),
    ),
    "tracking.csv": "time,station,object,range_km,azimuth_deg,elevation_deg\n"
    + "".join(f"{when},NORTH,ALPHA,{1200.5 + i},{80.5 + i},{20.25 + i}\n" for i, when in enumerate(MINUTES)),
}
OTHERS = {
    "field.gfc": "earth_gravity_constant 0.3986004415E+15\nradius 0.63781363E+07\nmax_degree 2\nend_of_head ====\n"
    "gfc 2 0 -0.484000e-03 0.000000e+00\ngfc 2 1 -0.200000e-09 0.140000e-08\ngfc 2 2 0.240000e-05 -0.140000e-05\n",
    "stations.csv": "name,latitude_deg,longitude_deg,height_m\nNORTH,47.25,8.5,450.5\nSOUTH,-33.5,151.25,20.5\n",
}
ALL = STATES | EPHEMERIDES | TRACKS | OTHERS


def contents(path):
    """What a sample file reads as: its names, and all its numbers."""
    name, io = path.name.removesuffix(".gz"), jaxfg.io
    if name in STATES:
        found = io.read_states(path)
        return [*found.ids, *found.names, found.frame], np.append(
            found.states, (found.epoch or START) - START
        )
    if name in EPHEMERIDES:
        found = io.read_ephemeris(path)
        rows = [np.column_stack([e.times + (e.epoch - START), e.states(e.frame)]) for e in found.values()]
        return [*found, *(e.frame for e in found.values())], np.concatenate(rows).ravel()
    if name in TRACKS:
        found = io.read_tracking(path)
        rows = [np.append(t.times + (t.epoch - START), t.values) for t in found]
        return [(t.object, t.station, t.kind, t.two_way) for t in found], np.concatenate(rows)
    if name == "field.gfc":
        return [], np.concatenate([np.ravel(x) for x in io.read_gravity(path)])
    found = io.read_stations(path)
    return list(found), np.ravel([(s.latitude, s.longitude, s.height) for s in found.values()])
