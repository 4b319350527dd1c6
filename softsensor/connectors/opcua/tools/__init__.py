"""The work behind `softsensor browse` and `softsensor certificate`."""

from softsensor.connectors.opcua.tools.browse import print_tags
from softsensor.connectors.opcua.tools.certificate import make_certificate, prepare_certificates

__all__ = ["make_certificate", "prepare_certificates", "print_tags"]
