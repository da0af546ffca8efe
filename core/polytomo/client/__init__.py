"""A client for the service, for consoles and scripts."""

from polytomo.client.client import Client
from polytomo.client.link import Refused, ServiceError

__all__ = ["Client", "Refused", "ServiceError"]
