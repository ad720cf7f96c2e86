"""RINEX observations and clocks, ANTEX, and the products made of them."""

import gzip

import hatanaka
import numpy as np
import pytest

from experiments.gnss_simulation import EPOCH, Simulation, labelled
from jaxfg import io
from jaxfg.io.gnss import antex, clocks

VERSION_2 = labelled(
    ("     2.11           OBSERVATION DATA    M", "RINEX VERSION / TYPE"),
    ("     6    C1    L1    P2    L2    S1    LA", "# / TYPES OF OBSERV"),
    ("    10     1    LA", "OBS SCALE FACTOR"),
    ("", "END OF HEADER"),
) + (
    " 21  5  5  0  0  0.0000000  0  2  5E11\n"
    "  20000000.125   105000000.25017                         0.000          44.000\n"
    "1050000002.5004\n"
    "  21000000.000\n"
    "\n"
    "                            4  1\n"
    f"{'     1    P1':60}# / TYPES OF OBSERV\n"
    " 21  5  5  0  0 30.0000000  1  1G 5\n"
    "  20000100.500\n"
)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return Simulation(hours=0.05).write(tmp_path_factory.mktemp("gnss"))


def read(tmp_path, content, reader=io.read_rinex):
    (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
    return reader(tmp_path / "file")


@pytest.mark.quick
def test_version_2_with_scale_factors_blanks_and_new_types(tmp_path):
    found = read(tmp_path, VERSION_2)
    assert (found.epoch, found.times.tolist(), found.satellites.tolist()) == (
        EPOCH,
        [0, 0, 30],
        ["E11", "G05", "G05"],
    )
    nan = np.nan
    expected = {
        "C1": [21e6, 20000000.125, nan],
        "L2": [nan] * 3,
        "LA": [nan, 105000000.25, nan],
        "P1": [nan, nan, 20000100.5],
    }
    for kind, values in expected.items():
        np.testing.assert_array_equal(found.values[kind], values)
    assert (found.lost_lock["L1"].tolist(), found.lost_lock["LA"].any()) == ([False, True, False], False)


def test_every_packing_gives_the_same(files, tmp_path):
    text, plain = files[0].read_text().replace("4.01", "3.05", 1), io.read_rinex(files[0])
    compact = hatanaka.rnx2crx(text.encode())
    packings = compact, compact + b"\n  \n\n", gzip.compress(compact)
    for content in *packings, text.replace("\n", "\r\n"), text.rstrip("\n"):
        np.testing.assert_equal(read(tmp_path, content).columns(), plain.columns())
    twice = io.read_rinex([files[0], files[0]])
    assert len(twice.times) == len(plain.times) and "repeat" in twice.notes[0]
    with pytest.raises(io.FileError, match=r"line \d+"):
        read(tmp_path, compact[:-300])


def test_a_file_cut_anywhere_is_refused_or_has_only_whole_epochs(files, tmp_path):
    text, whole = files[0].read_text(), io.read_rinex(files[0])
    for length in np.random.default_rng(0).integers(100, len(text), 200):
        try:
            cut = read(tmp_path, text[:length])
        except io.FileError as error:
            assert ", line " in str(error)
        else:
            rows = whole.times <= cut.times[-1]
            np.testing.assert_equal(cut.columns(), {name: own[rows] for name, own in whole.columns().items()})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("20000000.125", "2000x000.125", "line 6: '2000x000.125'"),
        ("  21000000.000", " 21000000.000", "line 8: .* out of its columns"),
        ("1050000002.5004", "10500 0002.5004", "line 7: a value must be a number"),
        (" 21  5  5  0  0 30", " 21 13  5  0  0 30", "line 12: month"),
        ("     6    C1", "     7    C1", "line 2: 7 types"),
        ("2.11", "5.00", "version 5.00"),
        ("OBSERVATION DATA", "NAVIGATION DATA ", "a navigation file"),
    ],
)
def test_a_corrupt_file_gets_its_line(tmp_path, old, new, message):
    with pytest.raises(io.FileError, match=message):
        read(tmp_path, VERSION_2.replace(old, new))


def test_cut_products_are_refused(files, tmp_path):
    with pytest.raises(io.FileError, match="cut short"):
        read(tmp_path, files[2].read_text()[:-3], lambda path: io.GnssProducts([files[1], path]))
    with pytest.raises(io.FileError, match="ends in the middle"):
        read(tmp_path, files[3].read_text()[:-100], lambda path: io.GnssProducts(files[1], path))


@pytest.mark.parametrize(
    ("name", "satellite", "kind", "value"),
    [
        ("aaaa0000.00o", "G27", "L2W", 91721088.991),
        ("aiub0000.00o", "G09", "L1", -0.120),
        ("ice12720-scaled.07o", "G01", "LA", 467614.713),
        ("ZIMM00CHE_R_20190320000_15M_30S_MO.crx.gz", "G18", "C2W", 23439013.844),
        ("YEBE00ESP_R_20230891800_01H_30S_MO.crx.gz", "C06", "C2I", 41746774.100),
    ],
)
def test_real_observations(name, satellite, kind, value, data):
    found = io.read_rinex(data / f"gnss/samples/{name}")
    assert found.values[kind][found.satellites == satellite][0] == pytest.approx(value, abs=1e-6)


def test_real_clocks_and_antennas(data):
    def first_clock(name, satellite):
        return clocks.read((data / f"gnss/samples/{name}").read_text())[satellite][2][0]

    assert first_clock("Exple_analysis_1_304.clk", "G16") == -0.123456789012
    assert first_clock("cod17381_truncated_200.clk", "G02") == 0.429592315758e-3
    assert first_clock("igr21101_truncated_300.clk", "G19") == -1.451222878696e-4
    (galileo,) = (
        one
        for one in antex.read((data / "gnss/samples/igs14-small.atx").read_text())
        if one.satellite == "E01"
    )
    np.testing.assert_allclose(galileo.offsets[5], [120e-6, -10e-6, 1100e-6])


def test_a_clock_is_not_interpolated_across_two_files(data):
    days = sorted((data / "gnss/grace").glob("COD*"))[1:]
    epoch, times = io.read_ephemeris(days[0])["G02"].epoch, 86400 + np.array([-1800, -900, -10.0])
    clock = io.GnssProducts(days)._clock_values(np.full(3, "G02"), epoch, times).clock
    assert (clock[2] - clock[1]) / 890 == pytest.approx((clock[1] - clock[0]) / 900, rel=1e-9)
