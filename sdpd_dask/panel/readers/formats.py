"""Recognising a file's format by its first bytes, or a folder's by its contents.

Suffixes are often missing or wrong, so the content decides which reader opens an input. A known
format that the package does not read, such as MATLAB's, is refused with advice on converting it.
"""

import enum
import re
import zipfile

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.storage import Place

ZARR_KEYS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
_START = 2048


class Format(enum.Enum):
    ZARR = "a Zarr store"
    ZIPPED_ZARR = "a zipped Zarr store"
    KERCHUNK = "a kerchunk file"
    ICECHUNK = "an Icechunk repository"
    NETCDF = "a NetCDF file"
    GRIB = "a GRIB file"
    GEOTIFF = "a GeoTIFF"
    SHAPES = "a file of shapes"
    PARQUET = "a Parquet file"
    STATA = "a Stata file"
    TABLE = "a table"  #: Text or a workbook, which is all that is left.

    @property
    def holds_arrays(self) -> bool:
        return self not in (Format.SHAPES, Format.PARQUET, Format.STATA, Format.TABLE)


#: The formats that are read, by a pattern for a file's first bytes.
_READ = {
    rb"\x89HDF|CDF[\x01\x02\x05]": Format.NETCDF,
    rb"(?s:.{0,200}?)GRIB(?s:...)[\x01\x02]": Format.GRIB,
    rb"II[*+]\x00|MM\x00[*+]": Format.GEOTIFF,
    rb"\x00\x00\x27\x0a|SQLite format 3\x00(?s:.{52})GP|fgb\x03": Format.SHAPES,
    rb"PAR1": Format.PARQUET,
    rb"<stata_dta>|[\x68\x69\x6c\x6e-\x73][\x01\x02]\x01\x00": Format.STATA,
}
_AS_TABLE = "save the table as CSV or Parquet"
_UNREAD = {
    rb"MATLAB \d": ("a MATLAB file", "load it with scipy.io.loadmat, and pass the array"),
    rb"\x0e\x03\x13\x01": ("an HDF4 file", "convert it to GeoTIFF or NetCDF with gdal_translate"),
    rb"RD[XA]\d|X\n\x00\x00": ("an R data file", _AS_TABLE),
    rb"\$FL[23]": ("an SPSS file", _AS_TABLE),
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*": ("a SAS file", _AS_TABLE),
    rb"ARROW1|FEA1": ("a Feather file", _AS_TABLE),
    rb"SQLite format 3": ("an SQLite database", _AS_TABLE),
    rb"\x80[\x02-\x05]": ("a pickle, which could run code", "save it as NetCDF or Parquet"),
    rb"\x93NUMPY": ("a NumPy file", "load it with numpy.load, and pass the array"),
    rb"BUFR": ("a BUFR file", "convert the observations to a table with pdbufr"),
    rb"%PDF-": ("a PDF", _AS_TABLE),
    rb"\x89PNG|\xff\xd8\xff|GIF8": ("a picture", "give the data behind it"),
    rb"7z\xbc\xaf|Rar!|(?s:.{257})ustar": ("an archive", "unpack it"),
    rb"(?i)\s*<(!doctype html|html)": ("a web page", "download the data themselves"),
    rb"\s*<\?xml": ("an XML file", _AS_TABLE),
    rb"(?i)ncols\s+\d+\s+nrows": ("an ESRI ASCII grid", "convert it to GeoTIFF"),
    rb"version https://git-lfs": ("a Git LFS pointer", "fetch the file with git lfs pull"),
}
_UNREAD_NAMES = {
    (".rds", ".rda", ".rdata"): ("an R data file", _AS_TABLE),
    (".dbf", ".shx", ".prj"): ("a part of a shapefile", "give the .shp file"),
    (".ods",): ("an OpenDocument workbook", "save it as xlsx or CSV"),
    (".npz",): ("a NumPy file", "load it with numpy.load, and pass the array"),
    (".nc.gz", ".grib.gz", ".grb.gz", ".tif.gz", ".nc.bz2", ".grib2.bz2", ".tar.gz", ".tgz"): (
        "compressed as a whole",
        "unpack it",
    ),
}


def recognise(place: Place) -> Format:
    """The format of a file or folder. A format that is not read raises an error that names it."""
    if place.is_on_web:
        # A server answers for a folder with a page or not at all, and may ignore a range.
        if is_zarr(place):
            return Format.ZARR
        with place.fs.open(place.path, block_size=0) as file:
            start = file.read(_START)
    elif place.is_file():
        start = place.fs.cat_file(place.path, start=0, end=_START)
    else:
        return _of_folder(place)
    name = place.name.lower()
    for magic, found in _READ.items():
        if re.match(magic, start):
            return found
    unread = [about for magic, about in _UNREAD.items() if re.match(magic, start)]
    unread += [about for endings, about in _UNREAD_NAMES.items() if name.endswith(endings)]
    if unread:
        raise _not_read(place, *unread[0])
    if start.startswith(b"PK\3\4") and name.endswith(".zip"):
        return _of_archive(place)
    if re.match(rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])', start):
        if re.search(rb'"refs"|\.z(group|array|attrs)"|"templates"', start):
            return Format.KERCHUNK
        if name.endswith(".geojson") or re.search(rb'"(FeatureCollection|features|Topol)', start):
            return Format.SHAPES
        raise _not_read(place, "JSON that is neither GeoJSON nor kerchunk's", _AS_TABLE)
    return Format.NETCDF if name.endswith((".nc", ".nc4")) else Format.TABLE


def is_zarr(place: Place) -> bool:
    if not place.is_on_web:
        return any((place / key).is_file() for key in ZARR_KEYS)
    return not has_query(place) and any(_holds_zarr_metadata(place / key) for key in ZARR_KEYS)


def has_query(place: Place) -> bool:
    """Whether an address ends in a query, and so is neither a folder nor a pattern."""
    return place.is_on_web and "?" in place.path


def _holds_zarr_metadata(place: Place) -> bool:
    """Whether an address gives JSON. Its existence proves nothing: some servers answer all."""
    if not place.exists():
        return False
    with place.fs.open(place.path, block_size=0) as file:
        return file.read(_START).lstrip().startswith(b"{")


def _not_read(place: Place, what: str, remedy: str) -> InputError:
    return InputError(f"{place} is {what}, and that is not read: {remedy}")


def _of_folder(place: Place) -> Format:
    if is_zarr(place):
        metadata = place / ".zmetadata"
        if place.name.endswith((".parq", ".parquet")) and b'"record_size"' in metadata.read():
            remedy = "open it with xarray's kerchunk engine, and pass the Dataset"
            raise _not_read(place, "a kerchunk store in Parquet", remedy)
        return Format.ZARR
    children = place.children()
    if "snapshots" in children and {"refs", "repo"} & set(children):
        return Format.ICECHUNK
    endings = [child.rpartition(".")[2] for child in children if "." in child[1:]]
    raise InputError(
        f"{place} is a folder, but neither a Zarr store nor an Icechunk repository; for the files "
        f"in it, give a pattern such as '{place}/*.{max(endings, key=endings.count, default='nc')}'"
    )


def _of_archive(place: Place) -> Format:
    with place.fs.open(place.path, "rb") as file:
        names = [name.lower() for name in zipfile.ZipFile(file).namelist()]
    if any(name.rpartition("/")[2] in ZARR_KEYS for name in names):
        return Format.ZIPPED_ZARR
    if any(name.endswith((".shp", ".gpkg", ".geojson")) for name in names):
        return Format.SHAPES
    if any(name.endswith((".nc", ".grib", ".grb", ".grib2", ".tif", ".xlsx")) for name in names):
        raise _not_read(place, "a zip archive of data files", "unzip it")
    return Format.TABLE
