"""RINEX observations and clocks, ANTEX, and the products made of them."""

import gzip
import re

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


@pytest.mark.filterwarnings("ignore:A RINEX file is cut short")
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
        ("S1    LA", "S1    S1", "line 2: 6 types"),
        ("2.11", "5.00", "version 5.00"),
        ("OBSERVATION DATA", "NAVIGATION DATA ", "a navigation file"),
    ],
)
def test_a_corrupt_file_gets_its_line(tmp_path, old, new, message):
    with pytest.raises(io.FileError, match=message):
        read(tmp_path, VERSION_2.replace(old, new))


def test_what_editors_and_receivers_do_to_a_header_or_an_end(tmp_path):
    first = VERSION_2.partition("                            4  1")[0]
    clean, end = read(tmp_path, first), f"{'':60}END OF HEADER"

    def with_line(content, label):
        return first.encode().replace(end.encode(), content.encode().ljust(60) + f"{label}\n{end}".encode())

    wide = with_line("  2021     5     5     0     0     0.0000000     GPS", "TIME OF FIRST OBS")
    for content in first.removesuffix("\n"), wide, first.replace("M     ", "M ", 1):
        np.testing.assert_equal(read(tmp_path, content).columns(), clean.columns())
    assert read(tmp_path, with_line("Señal", "MARKER NAME")).name == "Señal"
    amiss = {
        "7 types": first.replace("     6    C1", "     7    C1"),
        "no time": with_line("  2021    13     5", "TIME OF LAST OBS"),
        "cut short": VERSION_2[:-5],
    }
    for words, content in amiss.items():
        with pytest.warns(UserWarning, match=words):
            np.testing.assert_equal(read(tmp_path, content).columns(), clean.columns())


def test_a_phase_that_may_be_half_a_cycle_off_is_left_out(tmp_path):
    found = read(tmp_path, VERSION_2.replace("105000000.25017", "105000000.25027"))
    assert np.isnan(found.values["L1"]).all() and "half a cycle" in found.notes[0]


def flagged(text, column, letter, epochs, metres=0.0):
    """An SP3 file with a flag on G01's records at some epochs, which are also moved."""
    lines = text.splitlines()
    rows = [i for i, line in enumerate(lines) if line.startswith("PG01")]
    for i in rows[epochs]:
        line = f"PG01{float(lines[i][4:18]) + metres / 1000:14.6f}{lines[i][18:]}".ljust(80)
        lines[i] = line[: column - 1] + letter + line[column:]
    return "\n".join([*lines, ""])


def test_the_flags_of_an_sp3(files, tmp_path):
    text, orbit = files[1].read_text(), io.read_ephemeris(files[1])["G01"]
    times = (orbit.times[1:] + orbit.times[:-1]) / 2
    where = np.full(len(times), "G01"), orbit.epoch, times

    def products(content, *more):
        return read(tmp_path, content, lambda path: io.GnssProducts([path, *more]))

    predicted = flagged(text, 80, "P", slice(None), metres=5)
    expected = products(text)._earth_fixed("G01", orbit.epoch, times)
    np.testing.assert_array_equal(
        products(predicted, files[1])._earth_fixed("G01", orbit.epoch, times), expected
    )
    assert products(predicted)._is_predicted(*where).all()
    assert not products(predicted, files[1])._is_predicted(*where).any()
    with_clocks = re.sub(r"(?m)^(P.{45}).*", r"\1     12.500000", text)
    clocks = products(flagged(with_clocks, 75, "E", slice(3, 4)))._clock_values(*where).clock
    assert np.flatnonzero(np.isnan(clocks)).tolist() == [2]


def test_a_manoeuvre_between_two_files(data, tmp_path):
    early, late = sorted((data / "gnss/grace").glob("COD*"))[:2]
    (tmp_path / "late").write_text(flagged(gzip.decompress(late.read_bytes()).decode(), 79, "M", slice(1)))
    where = np.full(3, "G01"), io.read_ephemeris(late)["G01"].epoch, np.array([-1000.0, -450, 450])
    positions = io.GnssProducts([early, tmp_path / "late"])._earth_fixed("G01", *where[1:])[0]
    assert np.isnan(positions[:, 0]).tolist() == [False, True, False]


def test_antennas_of_another_model_and_a_receivers_broken_entry(data):
    with pytest.raises(io.FileError, match=r"Get igs20\.atx"):
        io.GnssProducts(next((data / "sp3-gnss").glob("COD*")), data / "gnss/grace/igs05-satellites.atx.gz")
    text = (data / "gnss/samples/igs14-small.atx").read_text()
    start = f"{'':60}START OF ANTENNA"
    broken = text.replace(start, f"{start}\n{'AOAD/M_T        NONE':60}TYPE / SERIAL NO\n{start}", 1)
    assert len(antex.read(broken)) == len(antex.read(text))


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
