"""Formats that temloop doesn't read, by their first bytes: what each is, and how to get its data out."""

import re
from pathlib import Path

from temloop.model.errors import InputError

MARKS = {
    rb"PK\x03\x04": "a workbook, a saved capture or another zip archive; export it as CSV",
    rb"\xd0\xcf\x11\xe0": "an Office document; save it as CSV",
    rb"\x1f\x8b": "compressed with gzip; unpack it first",
    rb"\{\\rtf": "rich text; save it as plain text",
    rb"(?:0 {7}|\xffBIOSEMI)[ -~]{160}\d\d\.\d\d": "an EDF or BDF recording; export it as CSV or WFDB",
    rb"TDS[mh]": "a LabVIEW TDMS file; export it as CSV, from DIAdem, Excel's importer or npTDMS",
    rb"\x89HDF\r\n": "an HDF5 file; save the dataset as .npy or CSV, with h5py or HDFView",
    rb"TIMESERIES .*, SLIST,": "a seismic SLIST file, several samples to a line; save it as WAV",
    rb"<SALEAE>": "a Saleae binary export; export the raw channels as CSV",
    rb"(?s)<\?xml.{0,2000}SaveItemType": "a Rohde & Schwarz waveform's header; export the waveform as CSV",
    rb"(?s)# Created by Octave.*?# name:.*?# name:": "Octave's text of several variables; save it with -v7",
}
# These have no mark.
ENDINGS = dict.fromkeys((".atr", ".qrs"), "a WFDB annotation file; export its times as CSV, with rdann")
SEARCHED_BYTES = 1 << 16


def refuse_foreign(path: object, start: bytes) -> None:
    kinds = [kind for mark, kind in MARKS.items() if re.match(mark, start[:SEARCHED_BYTES])]
    if kind := kinds[0] if kinds else b"\0" in start and ENDINGS.get(Path(str(path)).suffix.lower()):
        raise InputError(f"{path}: is {kind}")
