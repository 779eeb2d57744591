"""One film in every layout, each written by its format's own library.

A writer takes a folder and frames indexed [frame, y, x], and returns the path to open.
"""

import gzip
import json

import h5py
import hdf5plugin
import numpy as np
import tifffile
from astropy.io import fits
from PIL import Image

INTEGERS = "u1", "<u2", ">u2", "<i2", ">i2", "<u4", ">i4", "<i8"
NUMBERS = *INTEGERS, "<f4", ">f4", ">f8"


def in_one(name, save):
    def write(folder, frames):
        save(folder / name, frames)
        return folder / name

    return write


def in_a_folder(suffix, save):
    def write(folder, frames):
        for number, frame in enumerate(frames):
            save(folder / f"f{number}.{suffix}", frame)
        return folder

    return write


def gzipped(write):
    def zipped(folder, frames):
        plain = write(folder, frames)
        (path := folder / f"{plain.name}.gz").write_bytes(gzip.compress(plain.read_bytes(), 1))
        return path

    return zipped


def native(frames):
    return frames.astype(frames.dtype.newbyteorder("="))


def tiff(**options):
    def save(path, frames):
        order = ">" if frames.dtype.byteorder == ">" else "<"
        tifffile.imwrite(path, frames, byteorder=order, photometric="minisblack", **options)

    return save


def pages(path, frames, metadata=None):
    with tifffile.TiffWriter(path) as file:
        for frame in frames:
            file.write(frame, metadata=metadata)


def in_channels(frames, axis, count=3):
    """They add up to the frames."""
    parts = [(frames.astype(int) + number) // count for number in range(count)]
    return np.stack(parts, axis).astype(frames.dtype)


def rgba(frames):
    return np.concatenate([in_channels(frames, -1), np.full_like(frames, 99)[..., None]], -1)


def pgm(path, frame):
    largest = 255 if frame.itemsize == 1 else 4095
    header = f"P5\n# a camera\n{frame.shape[1]} {frame.shape[0]}\n{largest}\n"
    path.write_bytes(header.encode() + frame.astype(frame.dtype.newbyteorder(">")).tobytes())


def plain_pgm(path, frame):
    np.savetxt(path, frame, "%d", header=f"P2 {frame.shape[1]} {frame.shape[0]} 4095", comments="")


def split_ome(folder, frames):
    names, half = ("a.ome.tif", "a_1.ome.tif"), len(frames) // 2
    parts = frames[:half], frames[half:]
    planes = "".join(
        f'<TiffData FirstT="{half * n}" IFD="0" PlaneCount="{len(parts[n])}">'
        f'<UUID FileName="{name}">urn:uuid:{n}</UUID></TiffData>'
        for n, name in enumerate(names)
    )
    for n, name in enumerate(names):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{n}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" '
            f'Type="{frames.dtype.name}" SizeX="{frames.shape[2]}" SizeY="{frames.shape[1]}" '
            f'SizeC="1" SizeZ="1" SizeT="{len(frames)}"><Channel ID="Channel:0:0" '
            f'SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        tiff(description=xml, metadata=None, ome=False)(folder / name, parts[n])
    return folder / names[0]


def micro_manager_pages(path, frames, milliseconds=None):
    with tifffile.TiffWriter(path) as file:
        for number, frame in enumerate(frames):
            about = {"ElapsedTime-ms": (milliseconds or {}).get(number, number), "Exposure-ms": 0.5}
            file.write(frame, metadata=None, extratags=[(51123, "s", 0, json.dumps(about), False)])


def pixel_table(path, frames, days=None):
    """As Kepler's and TESS's target pixel files are laid out."""
    (count, height, width), dim = frames.shape, "({2},{1})".format(*frames.shape)
    days = 1325.3 + np.arange(count) / 720 if days is None else days
    columns = [fits.Column("TIME", "D", "BJD - 2457000, days", array=days)]
    for name, code, values in (("RAW_CNTS", "J", 0 * frames), ("FLUX", "E", frames)):
        columns.append(fits.Column(name, f"{width * height}{code}", dim=dim, array=values))
    table = fits.BinTableHDU.from_columns(columns, name="PIXELS")
    aperture = fits.ImageHDU(np.ones((height, width), "i4"), name="APERTURE")
    fits.HDUList([fits.PrimaryHDU(), table, aperture]).writeto(path)


def hdf5(name="entry/data/data", chunks=None, **options):
    def save(path, frames):
        with h5py.File(path, "w") as file:
            shape = chunks(frames) if callable(chunks) else chunks
            file.create_dataset(name, data=frames, chunks=shape, **options)

    return save


def nexus(path, frames):
    with h5py.File(path, "w") as file:
        file.attrs["default"] = "second"
        for name, values in (("first", frames[:, ::-1]), ("second", frames)):
            entry = file.create_group(name)
            entry.attrs.update(NX_class="NXentry", default="plot")
            entry["instrument/detector/counts"] = values
            entry["instrument/detector/dark"] = np.zeros((len(frames) + 1, *frames.shape[1:]), "u1")
            entry["sample/orientation_matrix"] = np.eye(3)
            entry["plot/counts"] = h5py.SoftLink(f"/{name}/instrument/detector/counts")
            entry["plot"].attrs.update(NX_class="NXdata", signal="counts")


def in_parts(folder, frames):
    parts = np.array_split(frames, 3)
    for number, part in enumerate(parts, 1):
        save = hdf5(chunks=(1, *frames.shape[1:]), **hdf5plugin.Bitshuffle())
        save(folder / f"d{number}.h5", part)
    return parts


def eiger(folder, frames):
    with h5py.File(folder / "master.h5", "w") as file:
        file["entry/instrument/detector/detectorSpecific/flatfield"] = np.ones(frames.shape[1:])
        for number in range(1, len(in_parts(folder, frames)) + 1):
            link = h5py.ExternalLink(f"d{number}.h5", "/entry/data/data")
            file[f"entry/data/data_{number:06}"] = link
    return folder / "master.h5"


def virtual(folder, frames):
    layout, first = h5py.VirtualLayout(frames.shape, frames.dtype), 0
    for number, part in enumerate(in_parts(folder, frames), 1):
        source = h5py.VirtualSource(f"d{number}.h5", "entry/data/data", part.shape)
        layout[first : (first := first + len(part))] = source
    with h5py.File(folder / "v.nxs", "w") as file:
        file.create_virtual_dataset("entry/data/data", layout)
    return folder / "v.nxs"


def rice(path, frames):
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(native(frames))]).writeto(path)


def png(path, frame):
    Image.fromarray(native(frame)).save(path)


def imagej(axes, shaped=lambda frames: frames, **options):
    return lambda path, frames: tiff(imagej=True, metadata={"axes": axes}, **options)(
        path, shaped(frames)
    )


def colour_tiff(path, frames):
    tifffile.imwrite(path, rgba(frames), photometric="rgb")


def planar_tiff(path, frames):
    tifffile.imwrite(path, in_channels(frames, 1), photometric="rgb", planarconfig="separate")


_NPY, _CUBE = in_one("a.npy", np.save), in_one("a.fits", lambda p, f: fits.writeto(p, native(f)))
_FORTRAN = in_one("a.npy", lambda p, f: np.save(p, np.asfortranarray(f)))
_SMALL = "u1", "<u2", ">u2"
LAYOUTS = {
    "npy": (_NPY, NUMBERS),
    "npy, gzipped": (gzipped(_NPY), NUMBERS),
    "npy, Fortran": (_FORTRAN, NUMBERS),
    "npy, Fortran, gzipped": (gzipped(_FORTRAN), NUMBERS),
    "npy, RGB": (in_one("a.npy", lambda p, f: np.save(p, in_channels(f, -1))), NUMBERS),
    "npy, channels": (in_one("a.npy", lambda p, f: np.save(p, in_channels(f, 1, 2))), NUMBERS),
    "npz": (in_one("a.npz", lambda p, f: np.savez(p, note=np.eye(3), film=f)), NUMBERS),
    "npz, zipped": (in_one("a.npz", np.savez_compressed), NUMBERS),
    "TIFF": (in_one("a.tif", tiff()), NUMBERS),
    "TIFF, bare pages": (in_one("a.tif", pages), NUMBERS),
    "TIFF, described pages": (in_one("a.tif", lambda p, f: pages(p, f, {})), NUMBERS),
    "TIFF, one page": (in_one("a.tif", tiff(truncate=True)), NUMBERS),
    "BigTIFF, tiles, LZW": (
        in_one("a.tiff", tiff(bigtiff=True, tile=(16, 16), compression="lzw")),
        NUMBERS,
    ),
    "TIFF, RGBA": (in_one("a.tif", colour_tiff), _SMALL),
    "TIFF, planar RGB": (in_one("a.tif", planar_tiff), _SMALL),
    "ImageJ": (in_one("a.tif", imagej("ZYX")), (*_SMALL, "<f4")),
    "ImageJ, one page": (in_one("a.tif", imagej("TYX", truncate=True)), (*_SMALL, ">f4")),
    "ImageJ, channels": (in_one("a.tif", imagej("TCYX", lambda f: in_channels(f, 1, 2))), _SMALL),
    "OME-TIFF": (in_one("a.ome.tif", tiff(metadata={"axes": "TYX"})), (*_SMALL, ">f4")),
    "OME-TIFF, channels first": (
        in_one("a.ome.tif", lambda p, f: tiff(metadata={"axes": "CTYX"})(p, in_channels(f, 0))),
        _SMALL,
    ),
    "OME-TIFF, split": (split_ome, _SMALL),
    "OME-TIFF, its folder": (lambda folder, f: split_ome(folder, f).parent, _SMALL),
    "Micro-Manager's tags": (in_one("a.tif", micro_manager_pages), _SMALL),
    "FITS": (_CUBE, NUMBERS),
    "FITS, gzipped": (gzipped(_CUBE), NUMBERS),
    "FITS, Rice": (in_one("a.fits", rice), ("u1", "<u2", ">i2", ">i4")),
    "FITS, pixel table": (in_one("a.fits", pixel_table), ("<f4",)),
    "HDF5": (in_one("a.h5", hdf5("film")), NUMBERS),
    "HDF5, tiles along time": (
        in_one("a.h5", hdf5(chunks=lambda f: (len(f), 7, 9), compression="gzip")),
        NUMBERS,
    ),
    "NeXus": (in_one("a.nxs", nexus), NUMBERS),
    "Eiger": (eiger, ("<u2", "<u4")),
    "virtual": (virtual, ("<u2", "<u4")),
    "folder of TIFF": (in_a_folder("tif", tiff()), NUMBERS),
    "folder of PNG": (in_a_folder("png", png), _SMALL),
    "folder of RGBA PNG": (in_a_folder("PNG", lambda p, f: png(p, rgba(f))), ("u1",)),
    "folder of PGM": (in_a_folder("pgm", pgm), _SMALL),
    "folder of plain PGM": (in_a_folder("pgm", plain_pgm), ("u1",)),
    "folder of FITS": (in_a_folder("fits", lambda p, f: fits.writeto(p, native(f))), NUMBERS),
}


def damaged(data, rng, is_only_cut):
    """Cut short, or with a few bytes changed where a header may be."""
    data, reach = bytearray(data), min(len(data), int(rng.choice([16, 200, 3000, 9000])))
    if is_only_cut or rng.random() < 0.25:
        return bytes(data[: rng.integers(reach)])
    for at in rng.integers(0, reach, rng.integers(1, 4)):
        at = at if rng.random() < 0.8 else len(data) - 1 - at
        is_digit = chr(data[at]) in "0123456789 "
        data[at] = (
            rng.choice(list(b"0123456789-"))
            if is_digit
            else rng.choice([0, 255, rng.integers(256)])
        )
    return bytes(data)
