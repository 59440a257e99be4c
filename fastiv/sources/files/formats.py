"""A file's format, as its first bytes tell it."""

import re

from ..._errors import FastIVError

HEAD = 512  # bytes
READABLE = {
    "Parquet": rb"PAR1",
    "Feather": rb"ARROW1\0\0|FEA1[\0-\xff]*\0|\xff\xff\xff\xff",
    "Stata": rb"<stata_dta>|[\x66-\x73][\0-\x02]\x01",
    "R": rb"(RD[XAB][23]\r?\n)?([XB]\n\0{0,3}[\x02\x03]\0|A\r?\n[23](\r?\n\d{6}){2})",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb"[\0-\xff]{0,200}ASCII SPSS PORT FILE",
    "SAS": rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
OTHERS = {
    "an old or encrypted Excel file": rb"\xd0\xcf\x11\xe0",
    "an OpenDocument file": rb"PK\x03\x04[\0-\xff]{26}mimetypeapplication/vnd\.oasis",
    "a SAS catalogue of labels": rb"\0{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "an HDF5 file": rb"\x89HDF\r\n",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "an EViews workfile": rb"New MicroTSP Workfile|EViews File",
    "an SQLite database": rb"SQLite format 3\0",
    "a DuckDB database": rb"[\0-\xff]{8}DUCK[\0-\xff]\0",
    "an Access database": rb"\0\x01\0\0Standard (Jet|ACE) DB",
    "an ORC file": rb"ORC[\0-\x08\x0e-\x1f\x80-\xff]|ORC\n[\0-\x1f]",
    "an Avro file": rb"Obj\x01",
    "a NumPy file": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05][\x95(\]}c]",
    "a JSON file": rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:',
    "an HTML or XML file": rb"(?i)\s*<(\?xml|!doctype|html|table)",
    "a PDF file": rb"%PDF-\d",
    "a picture": rb"\x89PNG|\xff\xd8\xff",
    "a 7-Zip, RAR or tar archive": rb"7z\xbc\xaf|Rar!\x1a|[\0-\xff]{257}ustar[\0 ]",
}
READ = "fastiv reads CSV, Stata, Excel (.xlsx), Parquet, Feather, R, SPSS and SAS files"


def format_of(head: bytes) -> str | None:
    """Name a format that can be read, and refuse a known one that cannot. Text has no name."""
    for name, pattern in READABLE.items():
        if re.match(pattern, head[:HEAD]):
            return name
    for name, pattern in OTHERS.items():
        if re.match(pattern, head[:HEAD]):
            raise FastIVError(f"This is {name}. {READ}; save the table as one of those.")
    return None
