"""A result as DICOM, NIfTI, OME-TIFF or a copy, streamed to files, into a zip or to a PACS."""

from polytomo.result.exports.files import FORMATS, export, export_zip

__all__ = ["FORMATS", "export", "export_zip"]
