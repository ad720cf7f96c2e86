import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfg import io

# The date, the kind, ap, the observed flux and its centred mean.
DAYS = [
    ((2024, 5, 10), "OBS", [12, 12, 9, 7, 22, 179, 300, 300], 223.4, 176.2),
    ((2024, 5, 11), "OBS", [400, 300, 300, 400, 300, 236, 179, 179], 213.7, 176.6),
    ((2024, 5, 12), "PRD", [50] * 8, 220.0, 177.0),
    ((2024, 6, 1), "PRM", [""] * 8, 180.0, 187.0),
]
SECTIONS = {"OBS": "OBSERVED", "PRD": "DAILY_PREDICTED", "PRM": "MONTHLY_PREDICTED"}


def as_csv():
    rows = [
        ",".join(map(str, ["{}-{:02}-{:02}".format(*date), *ap, flux, 1, kind, mean]))
        for date, kind, ap, flux, mean in DAYS
    ]
    return "\n".join(
        [
            "DATE,AP1,AP2,AP3,AP4,AP5,AP6,AP7,AP8,F10.7_OBS,F10.7_ADJ,F10.7_DATA_TYPE,F10.7_OBS_CENTER81",
            *rows,
            "",
        ]
    )


def as_text():
    lines = ["DATATYPE CssiSpaceWeather", "# FORMAT(I4,I3,I3,I5,I3,8I3,I4,8I4,I4,F4.1,I2,I4,F6.1,I2,5F6.1)"]
    for kind, section in SECTIONS.items():
        lines.append(f"BEGIN {section}")
        for date, _, ap, flux, mean in (day for day in DAYS if day[1] == kind):
            indices = "".join(f"{value:>4}" for value in ap)
            lines.append(
                "{} {:02} {:02} 2601 14".format(*date)
                + f"{'':28}{indices}{'':10} 150 111.1 0 122.2 133.3{flux:6}{mean:6} 144.4"
            )
        lines.append(f"END {section}")
    return "\n".join([*lines, ""])


@pytest.mark.parametrize("write", [as_csv, as_text])
def test_both_forms(tmp_path, write):
    path = tmp_path / "weather"
    path.write_text(write())
    weather = io.read_space_weather(path)
    assert (weather.first_day, weather.last_observed, weather.last_day) == (60440, 60441, 60462)
    assert_array_equal(weather.ap[[1, 2, 12]], [DAYS[1][2], [50] * 8, [12] * 8])
    assert_allclose([weather.flux[[0, 12]], weather.mean_flux[[0, 12]]], [[223.4, 200], [176.2, 182]])
    for text, words in (write()[:-30], "cells|columns"), (write().replace("400", "999"), "outside 0 to 400"):
        path.write_text(text)
        with pytest.raises(io.FileError, match=words):
            io.read_space_weather(path)


def test_a_second_forecast_for_the_same_days(tmp_path):
    path, repeated = tmp_path / "weather", as_text().splitlines()[-2].replace("180.0", "150.0")
    path.write_text(f"{as_text()}BEGIN MONTHLY_FIT\n{repeated}\nEND MONTHLY_FIT\n")
    assert io.read_space_weather(path).flux[-1] == 180


def test_the_second_forecast_serves_the_days_that_nothing_else_covers(tmp_path):
    path, later = (
        tmp_path / "weather",
        "2024 07 01" + as_text().splitlines()[-2][10:].replace("180.0", "147.0"),
    )
    path.write_text(f"{as_text()}BEGIN MONTHLY_FIT\n{later}\nEND MONTHLY_FIT\n")
    assert io.read_space_weather(path).flux[-1] == 147
