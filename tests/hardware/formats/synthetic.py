"""Files laid out from the formats' descriptions, with none of the readers' code."""

import struct

import numpy as np
import pyarrow as pa

# For each record type: the width of its time field, and the ticks that one overflow adds.
PTU_TYPES = {
    0x00010203: (28, 210_698_240),
    0x00010303: (16, 65_536),
    0x00010204: (25, 33_552_000),
    0x00010304: (10, 1024),
    0x01010204: (25, 33_554_432),
    0x01010304: (10, 1024),
    0x00010207: (25, 33_554_432),
    0x00010307: (10, 1024),
}


def ptu(ticks, channels, record_type=0x00010207, delays=0, extra=(), stated=None):
    """Ticks are 5 ps in T2. In T3 they are 12.5 ns, and delays are in 25 ps."""
    is_t3, is_picoharp = record_type >> 8 & 255 == 3, record_type & 255 == 3
    bits, period = PTU_TYPES[record_type]
    wraps, words = np.divmod(ticks, period)
    words |= (channels + is_t3) << 28 if is_picoharp else channels << 25
    words |= delays << bits if is_t3 else 0
    records = np.full(len(ticks) + wraps[-1], 0xF0000000 if is_picoharp else 0xFE000001, "<u4")
    records[np.arange(len(ticks)) + wraps] = words
    records = np.append(np.array(extra, "<u4"), records)
    tags = {
        "Measurement_Mode": 3 if is_t3 else 2,
        "TTResultFormat_TTTRRecType": record_type,
        "TTResultFormat_BitsPerRecord": 32,
        "TTResult_NumberOfRecords": len(records) if stated is None else stated,
        "MeasDesc_GlobalResolution": 12.5e-9 if is_t3 else 5e-12,
        "MeasDesc_Resolution": 25e-12,
        "Header_End": 0,
    }
    header = b"".join(
        struct.pack("<32siId", name.encode(), -1, 0x20000008, value)
        if isinstance(value, float)
        else struct.pack("<32siIq", name.encode(), -1, 0x10000008, value)
        for name, value in tags.items()
    )
    return b"PQTTTR\0\0" + b"1.0.00\0\0" + header + records.tobytes()


def evt3(microseconds, x, y, header="% evt 3.0\n% format EVT3;height=480;width=640\n% end\n"):
    high, low = microseconds >> 12 & 0xFFF, microseconds & 0xFFF
    words = np.column_stack([0x8000 | high, 0x6000 | low, y, 0x2000 | (x & 1) << 11 | x])
    return header.encode() + words.astype("<u2").tobytes()


def evt2(microseconds, x, y, header="% evt 2.0\n% format EVT2;height=480;width=640\n% end\n"):
    high, low = microseconds >> 6 & 0xFFFFFFF, microseconds & 0x3F
    words = np.column_stack([8 << 28 | high, (x & 1) << 28 | low << 22 | x << 11 | y])
    return header.encode() + words.astype("<u4").tobytes()


def dat(microseconds, x, y):
    header = b"% Data file containing CD events\n% Version 2\n% Width 640\n% Height 480\n\x0c\x08"
    words = np.column_stack([microseconds % 2**32, (x & 1) << 28 | y << 14 | x])
    return header + words.astype("<u4").tobytes()


def aedat4(microseconds, x, y, per_packet=10_000, other=None, codec=None):
    """With no index at its end. Its FlatBuffers are laid out by hand.

    `other` is the type of a second stream, which has a packet after each of events.
    """
    second = f'<node name="1"><attr key="typeIdentifier">{other}</attr></node>' if other else ""
    description = (
        '<dv version="2.0"><node name="outInfo"><node name="0">'
        '<attr key="typeIdentifier">EVTS</attr><node name="info"><attr key="sizeX">640</attr>'
        f'<attr key="sizeY">480</attr></node></node>{second}</node></dv>'
    ).encode()
    compression = {None: 0, "lz4": 1, "zstd": 3}[codec]
    header = struct.pack("<I4s5H6x", 24, b"IOHE", 10, 20, 4, 8, 16)
    header += struct.pack("<iiqII", 16, compression, -1, 4, len(description)) + description + b"\0"
    parts = [b"#!AER-DAT4.0\r\n", struct.pack("<I", len(header)), header]
    events = np.zeros(len(x), [("t", "<i8"), ("x", "<i2"), ("y", "<i2"), ("on", "<u4")])
    events["t"], events["x"], events["y"], events["on"] = microseconds, x, y, x & 1
    for start in range(0, len(events), per_packet):
        packet = events[start : start + per_packet]
        body = struct.pack("<I4s3H2xiII", 16, b"EVTS", 6, 8, 4, 8, 4, len(packet))
        body += packet.tobytes()
        body = struct.pack("<I", len(body)) + body
        body = pa.compress(body, codec, asbytes=True) if codec else body
        parts += [struct.pack("<II", 0, len(body)), body]
        parts += [struct.pack("<II", 1, 5), b"boxes"] if other else []
    return b"".join(parts)


def hdf5(path, datasets, **options):
    import h5py

    with h5py.File(path, "w") as file:
        for name, data in datasets.items():
            file.create_dataset(name, data=data, **(options if np.ndim(data) else {}))
    return path


def photon_data(ticks, channels, group="photon_data", unit=12.5e-9):
    return {
        f"{group}/timestamps": ticks,
        f"{group}/detectors": np.asarray(channels, np.uint8),
        f"{group}/timestamps_specs/timestamps_unit": unit,
    }
