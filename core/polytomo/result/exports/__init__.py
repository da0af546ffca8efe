"""A result as DICOM, NIfTI or OME-TIFF, streamed to files, into a zip or to a PACS."""

from polytomo.result.exports.files import FORMATS, export, export_zip

__all__ = ["FORMATS", "export", "export_zip"]
