"""What holds for every format that is read with an optional library."""

import sys

import numpy as np
import pytest
from hypothesis import given, settings

from photonlock.core.errors import PhotonlockError
from tests.hardware.formats import synthetic
from tests.hardware.formats.reading import damaged, opened, read, rows

CHANNELS = [[number, number, 0] for number in range(4)]


@pytest.fixture(
    params=[
        ("a.ptu", "ptufile", "ptu"),
        ("a.raw", None, None),
        ("a.aedat4", None, None),
        ("table.h5", "h5py", "hdf5"),
        ("photon.h5", "h5py", "hdf5"),
    ],
    ids=lambda case: case[0],
)
def case(request, tmp_path):
    name, module, extra = request.param
    if module:
        pytest.importorskip(module)
    return tmp_path / name, module, extra


def write(path, count):
    t = np.arange(count)
    x = t % 4
    if path.suffix == ".h5":
        is_photon = path.stem == "photon"
        synthetic.hdf5(path, synthetic.photon_data(t, x) if is_photon else {"t_us": t, "x": x})
    elif path.suffix == ".ptu":
        path.write_bytes(synthetic.ptu(t, x))
    else:
        path.write_bytes((synthetic.evt3 if path.suffix == ".raw" else synthetic.aedat4)(t, x, x))


def test_an_empty_file_has_no_events(case, caplog):
    case[0].touch()
    assert rows(case[0]) == []
    assert "no events" in caplog.text


def test_another_format_is_refused(case):
    case[0].write_bytes(bytes(range(256)))
    with pytest.raises(PhotonlockError, match=f"not a {case[0].suffix} file|neither a Prophesee"):
        read(case[0])


def test_a_missing_extra_gives_the_install_command(case, monkeypatch):
    path, module, extra = case
    write(path, 2)
    for name in ("evt3", "aedat", module or "h5py"):
        monkeypatch.setitem(sys.modules, name, None)
    if module is None:
        assert len(rows(path)) == 2
        return
    with pytest.raises(PhotonlockError, match=rf'pip install "\.\[{extra}\]"'):
        read(path)


def test_progress_rises_with_the_batches(case):
    write(case[0], 200_000)
    with opened(case[0], channels=CHANNELS) as source:
        steps = [(len(batch.events), source.progress) for batch in source.batches()]
    counts, progress = np.array(steps).T
    assert counts.sum() == 200_000 and counts.max() <= 65_536
    assert progress == pytest.approx(counts.cumsum() / 200_000, abs=0.02)


def test_damage_gives_events_or_a_message(case):
    path = case[0]
    write(path, 20)

    @settings(max_examples=60)
    @given(damaged(path.read_bytes()))
    def check(data):
        path.write_bytes(data)
        try:
            events, _ = read(path, channels=CHANNELS)
        except PhotonlockError as error:
            assert path.name in str(error)
        else:
            # A damaged EVT3 word can become a vector of twelve.
            assert len(events) <= 20 + 4 * 12

    check()
