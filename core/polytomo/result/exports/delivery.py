"""The former home of `zipped`."""

from polytomo.result.exports.zips import zipped

__all__ = ["zipped"]
