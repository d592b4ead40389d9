"""Certificates with no more extensions than Go's TLS asks for."""

import ipaddress
import secrets
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


class Certificate:
    """A CA's, or one for 127.0.0.1. Without an issuer it signs itself."""

    def __init__(self, name, issuer=None, is_ca=False):
        self.key, self.name = (
            ec.generate_private_key(ec.SECP256R1()),
            x509.Name.from_rfc4514_string(f"CN={name}"),
        )
        issuer, start = issuer or self, datetime.now(UTC) - timedelta(hours=1)
        serial, end = secrets.randbits(64) + 1, start + timedelta(days=1)
        draft = x509.CertificateBuilder(
            issuer.name, self.name, self.key.public_key(), serial, start, end
        )
        address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
        draft = draft.add_extension(x509.BasicConstraints(True, None) if is_ca else address, False)
        pem = serialization.Encoding.PEM
        self.pem = draft.sign(issuer.key, hashes.SHA256()).public_bytes(pem).decode()
        plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        self.key_pem = self.key.private_bytes(pem, *plain).decode()

    def write(self, directory):
        (directory / "tls.key").write_text(self.key_pem)
        (directory / "tls.crt").write_text(self.pem)
        return directory / "tls.crt", directory / "tls.key"
