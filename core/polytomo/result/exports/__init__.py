"""A result as DICOM, NIfTI or OME-TIFF, streamed to files or into a zip."""

from polytomo.result.exports.files import FORMATS, export, export_zip

__all__ = ["FORMATS", "export", "export_zip"]
